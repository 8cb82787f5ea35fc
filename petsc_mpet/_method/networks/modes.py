"""The networks solved by congruence: C⁻¹ = (P⊗I) diag(Cₖ⁻¹) (Pᵀ⊗I)."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    ROUNDING,
    SHIFT,
    Scope,
    allreduce,
    any_rank,
    diagonal,
    energy,
    mpi,
    multiply,
    random_vector,
    submatrix,
)
from ..._solvers import Defaults, InnerSolvers, Operator, Smoothing, kronecker, restriction, shift
from ..._system import NetworkBlock, moving_nodes
from .probes import Probes

# Interpolating between two modes loses a few digits to rounding, and is exact otherwise.
_SAME_MATRIX = 1e-9


def mode_solver(
    probes: Probes,
    P: NDArray,
    name: str,
    options: Defaults,
    solvers: InnerSolvers,
    smoothing: Smoothing | None = None,
) -> Operator:
    """Solve with a block whose unknowns go node by node, one mode at a time on its free nodes."""
    block, modes = probes.block, []
    free = block.free @ (P != 0)
    with Scope() as temporary:
        for k, whole in enumerate(_mode_matrices(probes, P, temporary)):
            nodes = np.flatnonzero(moving_nodes(block.comm, free[:, [k]]))
            mode, R = temporary.own(submatrix(whole, nodes, nodes)), restriction(nodes, len(free))
            cycle = solvers.inverse(solvers.make(f"{name}{k}_", mode, options, name))
            if smoothing:
                cycle = smoothing.at(nodes).smoother(mode, solvers.scope).around(cycle)
            modes.append(R.T @ cycle @ R)
    return kronecker(P, modes)


def _mode_matrices(probes: Probes, P: NDArray, scope: Scope) -> list[PETSc.Mat]:
    """Return Cₖ = Σᵢⱼ Pᵢₖ Pⱼₖ Cᵢⱼ for each column of P, with unit Dirichlet rows.

    Summing J² blocks for each of J modes would outgrow the operator. But if the Cₖ are all
    combinations of L and M, they lie between the slowest and the fastest; a product with
    C tells for each mode whether that shortcut is exact.
    """
    block = probes.block
    rough, smooth = probes.modal_energies(P)
    if len(P) < 3 or not (rough > 0).all():
        return [_regular(scope.own(block.mode(column)), block, column) for column in P.T]

    ratio = smooth / rough
    low, high = ratio.argsort()[[0, -1]]
    modes = {k: scope.own(block.mode(P[:, k])) for k in (low, high)}
    comm, free = block.comm, block.free @ (P != 0)
    probe = free * random_vector(comm, free.shape) / np.sqrt(rough)
    expected = probes.modal_product(P, probe)
    for k in sorted(set(range(len(P))) - {low, high}):
        share = (ratio[k] - ratio[low]) / (ratio[high] - ratio[low] or 1)
        mode = modes[low].duplicate(copy=True)
        mode.scale((1 - share) * rough[k] / rough[low])
        mode.axpy(share * rough[k] / rough[high], modes[high])
        error = np.abs(multiply(mode, probe[:, k]) - expected[:, k]) * np.sqrt(rough[k])
        if any_rank(comm, error > _SAME_MATRIX * diagonal(mode)):
            mode.destroy()
            modes[k] = scope.own(block.mode(P[:, k]))
        else:
            modes[k] = scope.own(mode)
    return [_regular(modes[k], block, column) for k, column in enumerate(P.T)]


def _regular(mode: PETSc.Mat, block: NetworkBlock, column: NDArray) -> PETSc.Mat:
    """Shift a mode that is singular, as without storage or Dirichlet data, to make it definite."""
    comm = mpi(mode)
    rounding = ROUNDING * block.magnitude @ column**2
    if energy(mode, rounding > 0) <= allreduce(comm, rounding.sum()) / 10:
        shift(mode, of=np.abs(diagonal(mode)) + rounding / 10 / SHIFT)
    return mode
