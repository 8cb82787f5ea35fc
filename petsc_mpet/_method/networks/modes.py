"""Solving for the fluid networks by congruence, with one scalar solver for each mode.

The *network block* C couples the pressures of J networks, and Cᵢⱼ is its block between networks i
and j. With constant coefficients C = K⊗L + Γ⊗M, where L is the Laplacian, M is the mass matrix, and
K and Γ are J×J. If PᵀKP and PᵀΓP are diagonal, then

    C⁻¹ = (P⊗I) diag(Cₖ⁻¹) (Pᵀ⊗I),      Cₖ = Σᵢⱼ Pᵢₖ Pⱼₖ Cᵢⱼ.

Column k of P is *mode* k, and Cₖ is a scalar reaction–diffusion matrix. The Cₖ⁻¹ are the diagonal
blocks of the preconditioners (3.7) and (4.23) in Piersanti et al., "Parameter robust
preconditioning by congruence for multiple-network poroelasticity".
"""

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

# The relative error up to which an interpolated Cₖ is accepted. Where the interpolation is valid,
# it loses only a few digits to rounding.
_SAME_MATRIX = 1e-9


def mode_solver(
    probes: Probes,
    P: NDArray,
    name: str,
    options: Defaults,
    solvers: InnerSolvers,
    smoothing: Smoothing | None = None,
) -> Operator:
    """Return the approximation of C⁻¹ with a KSP for each Cₖ, on the nodes where mode k is free.

    The KSP of mode k has the prefix `mpet_` + name + `k_`, and `options` as its defaults. With
    `smoothing`, an incomplete factorization is applied before and after each KSP.
    """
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
    """Return Cₖ for each column of P, with ones on the diagonal of the Dirichlet rows.

    Summing J² blocks for each of J modes would cost J times as much as reading C. But if all Cₖ are
    combinations of L and M, each can be interpolated between the two modes with the smallest and
    the largest share of M. One product with C checks that for every mode, and a mode that fails the
    check is summed from the blocks.
    """
    block = probes.block
    rough, smooth = probes.modal_energies(P)
    if len(P) < 3 or not (rough > 0).all():
        return [_made_definite(scope.own(block.mode(column)), block, column) for column in P.T]

    ratio = smooth / rough
    low, high = ratio.argsort()[[0, -1]]
    modes = {k: scope.own(block.mode(P[:, k])) for k in (low, high)}
    comm, free = block.comm, block.free @ (P != 0)
    probe = free * random_vector(comm, free.shape, "mode matrices") / np.sqrt(rough)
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
    return [_made_definite(modes[k], block, column) for k, column in enumerate(P.T)]


def _made_definite(mode: PETSc.Mat, block: NetworkBlock, column: NDArray) -> PETSc.Mat:
    """Return a mode's matrix, shifted in place if constants have no energy in it.

    That happens without storage and Dirichlet conditions.
    """
    comm = mpi(mode)
    rounding = ROUNDING * block.magnitude @ column**2
    if energy(mode, rounding > 0) <= allreduce(comm, rounding.sum()) / 10:
        shift(mode, of=np.abs(diagonal(mode)) + rounding / 10 / SHIFT)
    return mode
