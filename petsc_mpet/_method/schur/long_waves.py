"""The Schur complement's second term, for long waves of pressure.

W is right for short waves. In a solid that is thin and clamped, ragged at its boundary, or held
by inertia, long waves meet u ≈ −D∇p instead, as in Darcy flow. The two regimes add:

    Ŝ⁻¹ = (S + YᵀWY)⁻¹ + (S + B D Bᵀ)⁻¹,      D ≈ diag(|A⁻¹1| / 5).

The second block is a network problem, in which the total pressure is one more network.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    ROUNDING,
    SHIFT,
    Scope,
    add,
    allreduce,
    any_rank,
    diagonal,
    galerkin,
    gather,
    matmul,
    mpi,
    multiply,
    scale,
    scatter,
    triplets,
)
from ..._solvers import InnerSolvers, Operator, as_operator, shift
from ..._system import Blocks, NetworkBlock, SchurMass, beyond_chance
from ..candidates import NETWORK_CYCLE, solver_for_matrix
from ..networks import Decoupling

# A⁻¹1 is the response to the longest wave; the shorter ones for which D stands meet less.
_MOBILITY = 1 / 5
# But even the shortest move a node this many times more than 1 / diag A, as its neighbours follow.
_FOLLOWING = 2.5
# A wave that the first term underrates by less than this costs fewer iterations than the second.
_WORTHWHILE = 8
# Enough to fit a constant to the boundaries, after which it is near the longest wave.
_TRIAL_WAVES = 12


def long_waves(
    blocks: Blocks, compliance: SchurMass, displacement: Operator, solvers: InnerSolvers
) -> list[tuple[Operator, Operator]]:
    """Return the second term's basis and solver, if some wave needs it."""
    assert blocks.coupling is not None
    lead = int(allreduce(blocks.comm, np.abs(compliance.loads).sum(axis=0)).argmax())
    rows, loads = (
        blocks.loading[:, lead],
        compliance.loads[:, lead] * (blocks.loading[:, lead] >= 0),
    )
    everyone = _pressures_that_follow(blocks)
    with Scope() as temporary:
        solid = temporary.own(compliance.mass.duplicate(copy=True))
        scale(solid, loads, loads)
        basis = solvers.scope.own(blocks.selection(rows))
        own = temporary.own(galerkin(blocks.pressures, basis))
        if any_rank(blocks.comm, diagonal(own) < 0):  # With λ < 0 the term would be indefinite.
            return []
        if everyone is not None:
            own.scale(0)  # The networks can cancel all of it.
        if not any_rank(blocks.comm, diagonal(solid) > _WORTHWHILE * multiply(own, rows >= 0)):
            return []
        add(solid, own)
        mobility = _mobility(blocks, displacement)
        coupling = temporary.own(
            temporary.own(basis.transpose(PETSc.Mat())).matMult(blocks.coupling)
        )
        scale(coupling, columns=np.sqrt(mobility))
        gain = _largest_gain(solid, own, coupling, loads != 0)
        if gain < _WORTHWHILE:
            return []

        if everyone is None:
            matrix = temporary.own(_times_transpose(coupling))
            add(matrix, own)
            shift(matrix, of=diagonal(solid))
            second = solver_for_matrix("long waves", "long_waves_", matrix, -1, solvers).solver
        else:
            coupling = temporary.own(blocks.coupling.duplicate(copy=True))
            scale(coupling, columns=np.sqrt(mobility))
            matrix = temporary.own(_times_transpose(coupling))
            add(matrix, blocks.pressures)
            basis = solvers.scope.own(blocks.selection(everyone))
            decoupling = Decoupling(NetworkBlock(matrix, basis, everyone))
            second = decoupling.solver("long_waves_", NETWORK_CYCLE, solvers)
    where = "the pressure that loads the solid" if everyone is None else "all pressures"
    solvers.report.note(f"long waves: a second term on {where}, for a gain of {gain:.2g}")
    return [(as_operator(basis, solvers.scope), second)]


def _pressures_that_follow(blocks: Blocks) -> NDArray | None:
    """Return the rows of all pressures by node, unless the one that loads the solid is enough.

    A total pressure is enough where storage keeps the networks from cancelling its M/λ.
    """
    if blocks.total_pressure is None:
        return blocks.networks if blocks.networks.shape[1] > 1 else None
    if blocks.fields.separate_nodes:
        return None
    rows = np.column_stack([blocks.total_pressure, blocks.networks])
    # Diffusion drops out of the row sums, which leave a small table at each node.
    size = len(blocks.free_pressures)
    sums = [gather(multiply(blocks.pressures, scatter(1, field, size)), rows) for field in rows.T]
    tables = np.stack(sums, axis=2)[(rows >= 0).any(axis=1)]
    rounding = ROUNDING * np.abs(gather(diagonal(blocks.pressures), blocks.networks))
    rounding = np.where(rounding > 0, 100 * rounding, 1)[(rows >= 0).any(axis=1)]
    networks = tables[:, 1:, 1:] + rounding[:, :, None] * np.eye(rounding.shape[1])
    cancelled = (tables[:, :1, 1:] @ np.linalg.solve(networks, tables[:, 1:, :1])).ravel()
    following = np.abs(cancelled) > np.abs(tables[:, 0, 0]) / 2
    return rows if beyond_chance(blocks.comm, following) else None


def _mobility(blocks: Blocks, displacement: Operator) -> NDArray:
    """Return the diagonal of D."""
    rows = blocks.displacement
    assert rows is not None
    free = blocks.free_displacements.reshape(rows.shape)
    response = np.abs(displacement(free)).reshape(rows.shape)
    mean = response.sum(axis=1, keepdims=True) / free.sum(axis=1, keepdims=True).clip(1)
    alone = 1 / np.abs(blocks.diagonal[rows])
    return np.maximum(_MOBILITY * mean, np.clip(mean, alone, _FOLLOWING * alone)).ravel()


def _times_transpose(matrix: PETSc.Mat) -> PETSc.Mat:
    with Scope() as temporary:
        return matmul(matrix, temporary.own(matrix.transpose(PETSc.Mat())))


def _largest_gain(first: PETSc.Mat, own: PETSc.Mat, coupling: PETSc.Mat, free: NDArray) -> float:
    """Return the largest ratio of the first term's energy to the second's that is quickly found.

    The second is `own` plus `coupling` times its transpose, and is not formed. The trial waves are
    single nodes, and a constant with what Jacobi's iteration makes of it.
    """
    comm, entries = mpi(first), diagonal(first)
    rows, _, values = triplets(coupling)
    jacobi = np.bincount(rows, values**2, len(free)) + diagonal(own) + SHIFT * entries
    gain = allreduce(comm, (entries[free] / jacobi[free]).max(initial=0), MPI.MAX)

    weights = np.where(free, jacobi, 1)
    waves, images, wave = np.empty((0, len(free))), [], free.astype(float)
    for _ in range(_TRIAL_WAVES):
        before = allreduce(comm, wave @ (weights * wave))
        for _ in range(2):
            wave = wave - allreduce(comm, waves @ (weights * wave)) @ waves
        if not (length := allreduce(comm, wave @ (weights * wave))) > SHIFT * before:
            break
        wave = wave / np.sqrt(length)
        image = multiply(coupling, multiply(coupling, wave, transpose=True)) + multiply(own, wave)
        waves, wave = np.vstack([waves, wave]), free * image / weights
        images.append(image)
    if not images:
        return gain
    stiff = allreduce(comm, waves @ np.transpose([multiply(first, wave) for wave in waves]))
    soft = allreduce(comm, waves @ np.transpose(images)) + SHIFT * np.eye(len(waves))
    return max(gain, np.abs(np.linalg.eigvals(np.linalg.solve(soft, stiff))).max())
