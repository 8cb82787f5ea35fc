"""The Schur complement's second term, for long waves of pressure.

W is right for short waves. In a solid that is thin and clamped, ragged at its boundary, or held
by inertia, long waves meet u ≈ −D∇p instead, as in Darcy flow. The two regimes add:

    Ŝ⁻¹ = (S + YᵀWY)⁻¹ + (S + B D Bᵀ)⁻¹,      D ≈ diag(|A⁻¹1| / 5).

The second term is a sum over two subspaces. One is the total pressure alone, which meets M/λ. In
the other the networks move, and the total pressure follows so that the volume is kept. That one
meets only storage, diffusion and exchange, and is definite for either sign of λ. One mode of the
networks is often enough for it. A subspace is used if some wave in it is seen to need that.
"""

from functools import cached_property, partial
from typing import NamedTuple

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
    gather,
    matmul,
    mpi,
    multiply,
    projected,
    row_lengths,
    scale,
    scatter,
    squared,
    submatrix,
    summed,
)
from ..._solvers import (
    InnerSolvers,
    Operator,
    accounted_operator,
    as_operator,
    in_blocks,
    scaling,
    shift,
)
from ..._system import Blocks, NetworkBlock, SchurMass, beyond_chance
from ..networks import NETWORK_CYCLE, Decoupling
from ..single_matrix import LONG_WAVES, solver_for_matrix
from .compliance import loads_matrix
from .elimination import following_basis

# A⁻¹1 is the response to the longest wave; the shorter ones for which D stands meet less.
_MOBILITY = 1 / 5
# But even the shortest move a node this many times more than 1 / diag A, as its neighbours follow.
_FOLLOWING = 2.5
# A wave that the first term underrates by less than this costs fewer iterations than the second.
_WORTHWHILE = 8
# Enough to fit a constant to the boundaries, after which it is near the longest wave.
_TRIAL_WAVES = 12
# It takes more to confine a wave to the part of a solid that is held.
_MOST_TRIAL_WAVES = 48

_Part = tuple[Operator, Operator]
"""A subspace's basis and solver."""


class _Subspace(NamedTuple):
    basis: PETSc.Mat
    own: PETSc.Mat
    """S in it."""
    first: PETSc.Mat
    """S + YᵀWY."""
    gain: float

    def yields_more_than(self, other: "_Subspace") -> bool:
        """Whether it does both to the longest waves and to the shortest."""
        ours, theirs = (
            allreduce(mpi(x.own), [diagonal(x.first).sum(), diagonal(x.own).sum()])
            for x in (self, other)
        )
        return self.gain > other.gain and ours[0] * theirs[1] >= theirs[0] * ours[1]


class LongWaves:
    def __init__(
        self, blocks: Blocks, compliance: SchurMass, displacement: Operator, solvers: InnerSolvers
    ) -> None:
        self._blocks, self._compliance, self._displacement = blocks, compliance, displacement
        assert blocks.coupling is not None
        self._B, self._solvers, self._scope = blocks.coupling, solvers, Scope()

    def parts(self) -> list[_Part]:
        """Return those that some wave needs."""
        blocks, parts = self._blocks, []
        with self._scope as scope:
            self._loads = scope.own(loads_matrix(blocks, self._compliance))
            lead = allreduce(blocks.comm, np.abs(self._compliance.loads).sum(axis=0)).argmax()
            self._lead = scope.own(blocks.selection(blocks.loading[:, lead]))
            if blocks.loading.shape[1] == 1 and (
                subspace := self._if_needed(self._lead, _WORTHWHILE)
            ):
                parts.append(self._part(subspace, None))
            if blocks.loading.shape[1] > 1 or blocks.total_pressure is not None:
                parts += self._in_the_networks()
            return parts

    def _in_the_networks(self) -> list[_Part]:
        blocks, own = self._blocks, self._scope.own
        if blocks.fields.separate_nodes:
            return []
        gains, shares = _nodal_gains(blocks, self._compliance)
        scale(self._loads, np.sqrt(shares))
        could_gain = beyond_chance(blocks.comm, gains > _WORTHWHILE)
        if not (could_gain and self._if_needed(self._lead, _WORTHWHILE, with_own=False)):
            return []

        block = NetworkBlock(blocks.pressures, own(following_basis(blocks)), blocks.networks)
        block.symmetric = blocks.symmetrized is None
        decoupling = Decoupling(block)
        decoupling.try_one_at_a_time("long_waves_", NETWORK_CYCLE, own(self._solvers.branch()))
        if decoupling.P is None:
            # A soft combination is one network alone, or else is bound together by exchange.
            columns = [*np.eye(len(decoupling.measured)), *decoupling.measured.T]
            if any(self._if_needed(own(block.mode_basis(x)), _WORTHWHILE) for x in columns):
                return [self._all_networks(block.basis)]
            return []
        # Only under a congruence do the modes have the same nodes, so that their gains compare.
        enough = np.inf if decoupling.is_exact else _WORTHWHILE
        modes = [
            self._if_needed(own(block.mode_basis(column)), enough) for column in decoupling.P.T
        ]
        rivals = [mode for mode in modes if mode and decoupling.is_exact]
        needed = {
            k: mode
            for k, mode in enumerate(modes)
            if mode and not any(rival.yields_more_than(mode) for rival in rivals)
        }
        if len(needed) > 1:  # Their sum would count some waves several times.
            return [self._all_networks(block.basis)]
        return [self._part(mode, k) for k, mode in needed.items()]

    def _if_needed(
        self, basis: PETSc.Mat, enough: float, with_own: bool = True
    ) -> _Subspace | None:
        """Return the span of the basis, if the first term underrates some wave in it.

        The search ends at a gain that is `enough`. Without the subspace's own terms, this tells
        whether the solid has long waves at all.
        """
        blocks, keep = self._blocks, self._scope.own
        transpose = keep(basis.transpose(PETSc.Mat()))
        if not any_rank(blocks.comm, len(used := np.flatnonzero(row_lengths(transpose)))):
            return None
        transpose = keep(submatrix(transpose, used, np.arange(len(blocks.free_pressures))))
        basis, ones = keep(transpose.transpose(PETSc.Mat())), np.ones(len(used))
        own = keep(projected(blocks.pressures, basis))
        own.scale(with_own)
        first = keep(projected(self._compliance.mass, keep(self._loads.matMult(basis))))
        solid, others = (multiply(matrix, ones) for matrix in (first, own))
        if not any_rank(blocks.comm, solid > _WORTHWHILE * np.abs(others)):
            return None
        add(first, own)
        B, restrict = self._product, as_operator(transpose, self._scope)
        long = restrict @ B @ scaling(self._mobility) @ B.T @ restrict.T
        entries = multiply(keep(squared(transpose)), self._diagonal) + diagonal(own)
        gain = _largest_gain(first, long + as_operator(own, self._scope), entries, enough)
        return _Subspace(basis, own, first, gain) if gain >= _WORTHWHILE else None

    def _part(self, subspace: _Subspace, mode: int | None) -> _Part:
        solvers, keep = self._solvers, self._scope.own
        transpose = keep(subspace.basis.transpose(PETSc.Mat()))
        matrix = self._with_mobility(keep(transpose.matMult(self._B)))
        matrix = keep(summed(matrix, subspace.own))
        shift(matrix, of=diagonal(subspace.first))
        selected = solver_for_matrix(
            "long waves", "long_waves_", matrix, LONG_WAVES, solvers, mode=mode
        )
        where = "the pressure that loads the solid" if mode is None else f"mode {mode}"
        note = f"long waves: a second term on {where}, for a gain of at least {subspace.gain:.2g}"
        solvers.report.note(note)
        return solvers.basis(subspace.basis), selected.solver.operator

    def _all_networks(self, basis: PETSc.Mat) -> _Part:
        blocks, solvers = self._blocks, self._solvers
        matrix = self._with_mobility(self._scope.own(self._B.duplicate(copy=True)))
        matrix = self._scope.own(summed(matrix, blocks.pressures))
        coupled = Decoupling(NetworkBlock(matrix, basis, blocks.networks), "coupled")
        solvers.report.note("long waves: a second term on all networks together")
        build = partial(coupled.solver, "long_waves_", NETWORK_CYCLE, solvers)
        description = solvers.described("long_waves_", "coupled multigrid")
        return solvers.basis(basis), accounted_operator("long waves", description, build, solvers)

    def _with_mobility(self, coupling: PETSc.Mat) -> PETSc.Mat:
        """Return B D Bᵀ for some rows of B, which this overwrites."""
        scale(coupling, columns=np.sqrt(self._mobility))
        return self._scope.own(matmul(coupling, self._scope.own(coupling.transpose(PETSc.Mat()))))

    @cached_property
    def _mobility(self) -> NDArray:
        """The diagonal of D."""
        blocks, rows = self._blocks, self._blocks.displacement
        assert rows is not None
        free = blocks.free_displacements.reshape(rows.shape)
        response = np.abs(self._displacement(1.0 * free.ravel())).reshape(rows.shape)
        mean = response.sum(axis=1, keepdims=True) / free.sum(axis=1, keepdims=True).clip(1)
        alone = 1 / np.abs(blocks.diagonal[rows])
        return np.maximum(_MOBILITY * mean, np.clip(mean, alone, _FOLLOWING * alone)).ravel()

    @cached_property
    def _product(self) -> Operator:
        """The product with B."""
        return in_blocks(self._B, self._blocks.triangle.width, self._scope)

    @cached_property
    def _diagonal(self) -> NDArray:
        """That of B D Bᵀ."""
        with Scope() as scope:
            return multiply(scope.own(squared(self._B)), self._mobility)


def _nodal_gains(blocks: Blocks, compliance: SchurMass) -> tuple[NDArray, NDArray]:
    """Return the most that the networks' subspaces could gain, and the share of W that they meet.

    Diffusion drops out of the row sums, which leave a small table at each node.
    """
    total, size = blocks.total_pressure, len(blocks.free_pressures)
    rows = blocks.networks if total is None else np.column_stack([total, blocks.networks])
    sums = [gather(multiply(blocks.pressures, scatter(1, field, size)), rows) for field in rows.T]
    tables, entries = np.stack(sums, axis=2), diagonal(blocks.pressures)
    loads, shares = compliance.loads * (blocks.loading >= 0), np.ones(len(rows))
    if total is not None:
        own, solid = gather(entries, total), diagonal(compliance.mass) * loads[:, 0] ** 2
        shares = np.abs(own) / np.abs(own + solid).clip(np.finfo(float).tiny)
        alpha = tables[:, 0, 1:] / np.where(tables[:, :1, 0] != 0, tables[:, :1, 0], np.inf)
        tables, loads = tables[:, 1:, 1:] - tables[:, 1:, :1] * alpha[:, None], loads * alpha
    rounding = 100 * ROUNDING * np.abs(gather(entries, blocks.networks))
    tables += np.where(rounding > 0, rounding, 1)[:, :, None] * np.eye(rounding.shape[1])
    yielding = (loads * np.linalg.solve(tables, loads[:, :, None])[:, :, 0]).sum(axis=1)
    return np.abs(shares * multiply(compliance.mass, np.ones(len(rows))) * yielding), shares


def _largest_gain(first: PETSc.Mat, second: Operator, jacobi: NDArray, enough: float) -> float:
    """Return the largest ratio of the first term's energy to the second's that is quickly found.

    `jacobi` is the second's diagonal. The trial waves are single nodes, and a constant with what
    Jacobi's iteration makes of it.
    """
    comm, entries = mpi(first), diagonal(first)
    jacobi, free = jacobi + SHIFT * entries, entries > 0
    gain = allreduce(comm, (entries[free] / jacobi[free]).max(initial=0), MPI.MAX)

    weights = np.where(free, jacobi, 1)
    waves, stiff, soft = np.empty((3, _MOST_TRIAL_WAVES, len(free)))
    wave = free.astype(float)
    for k in range(_MOST_TRIAL_WAVES):
        # The gain that is found grows at most as the square of the number of waves.
        is_open = gain < _WORTHWHILE <= gain * (_MOST_TRIAL_WAVES / max(k, 1)) ** 2
        if k >= _TRIAL_WAVES and not is_open:
            break
        before = allreduce(comm, wave @ (weights * wave))
        for _ in range(2):
            wave = wave - allreduce(comm, waves[:k] @ (weights * wave)) @ waves[:k]
        length = allreduce(comm, wave @ (weights * wave))
        if gain >= enough or not length > SHIFT * before:
            break
        waves[k] = wave = wave / np.sqrt(length)
        stiff[k], soft[k] = multiply(first, wave), second(wave)
        top, bottom = (allreduce(comm, waves[: k + 1] @ x[: k + 1].T) for x in (stiff, soft))
        ratios = np.linalg.eigvals(np.linalg.solve(bottom + SHIFT * np.eye(k + 1), top))
        gain, wave = max(gain, np.abs(ratios).max()), free * soft[k] / weights
    return gain
