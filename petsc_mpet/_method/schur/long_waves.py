"""The second term of the pressures' inverse Schur complement, for *long waves* of pressure.

A is the displacement block, S is the block of all pressures, and B couples the two. The Schur
complement is S + B A⁻¹ Bᵀ. The *first term* of its approximate inverse Ŝ⁻¹ replaces B A⁻¹ Bᵀ by
YᵀWY, where W is a mass matrix weighted by the solid's *compliance* (one over its stiffness), and Y
sums the pressures that *load* the solid, by appearing in the momentum equation.

That is accurate for short waves, which are pressures that vary quickly in space. But a solid that
is thin and clamped, has a ragged boundary, or is *held* in place by inertia deforms much less under
a slowly varying pressure p than YᵀWY predicts. Its displacement is then u ≈ −D∇p, as in Darcy flow,
with a diagonal *mobility* D. As in the Cahouet–Chabard preconditioner, the inverses for the two
regimes are added:

    Ŝ⁻¹ = (S + YᵀWY)⁻¹ + (S + B D Bᵀ)⁻¹,      D ≈ diag(|A⁻¹1| / 5).

Here 1 is the vector of ones, so A⁻¹1 is the displacement under a uniform nodal force. The second
term is a sum over two subspaces, whose contributions are called *parts*:

- The total pressure alone, or the only pressure if there is just one. For the total pressure, S is
  the mass matrix over Lamé's λ.
- The fluid networks' pressures p, with the total pressure set to −α·p so that the solid's volume is
  unchanged. There S has only storage, diffusion and exchange, and is definite for either sign of λ.
  One *mode*, a fixed combination of the networks, is often enough.

A subspace's *gain* is the largest ratio pᵀ(S + YᵀWY)p / pᵀ(S + B D Bᵀ)p found in it, which is the
factor by which the first term alone is too small. The subspace is used if its gain is at least 8.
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
from ..single_matrix import LONG_WAVE_CANDIDATES, solver_for_matrix
from .compliance import loads_matrix
from .elimination import volume_preserving_basis

# A⁻¹1 is the response to the longest wave. D also has to fit shorter waves, to which the solid
# responds less, so it takes this fraction of that response.
_RESPONSE_FRACTION = 1 / 5
# Even the shortest waves move a node this many times further than 1 / diag(A) predicts, because the
# node's neighbours move with it.
_NEIGHBOUR_FACTOR = 2.5
# With a smaller gain, the second term costs more time than the iterations that it saves.
_MIN_GAIN = 8
# This many Krylov vectors adapt a constant pressure to the boundaries, which gives nearly the
# longest wave.
_TRIAL_VECTORS = 12
# If only a part of the solid is held, it takes more vectors to find a wave confined to that part.
_MAX_TRIAL_VECTORS = 48

_Part = tuple[Operator, Operator]
"""A subspace's basis and solver."""


class _Subspace(NamedTuple):
    """A subspace of the pressures in which the second term is needed."""

    basis: PETSc.Mat
    own: PETSc.Mat
    """S, projected onto the subspace."""
    first: PETSc.Mat
    """S + YᵀWY, projected onto the subspace."""
    gain: float

    def dominates(self, other: "_Subspace") -> bool:
        """Return whether this subspace needs the second term more than `other` at all wavelengths.

        The gains compare the longest waves, and the traces of `first` over `own` the shortest.
        """
        ours, theirs = (
            allreduce(mpi(x.own), [diagonal(x.first).sum(), diagonal(x.own).sum()])
            for x in (self, other)
        )
        return self.gain > other.gain and ours[0] * theirs[1] >= theirs[0] * ours[1]


class LongWaves:
    """Finds the subspaces that need the second term, and builds a solver for each.

    `displacement` is the solver for A.
    """

    def __init__(
        self, blocks: Blocks, compliance: SchurMass, displacement: Operator, solvers: InnerSolvers
    ) -> None:
        self._blocks, self._compliance, self._displacement = blocks, compliance, displacement
        assert blocks.coupling is not None
        self._B, self._solvers, self._scope = blocks.coupling, solvers, Scope()

    def parts(self) -> list[_Part]:
        """Return the basis and the solver of each subspace whose gain is large enough."""
        blocks, parts = self._blocks, []
        with self._scope as scope:
            self._loads = scope.own(loads_matrix(blocks, self._compliance))
            main = allreduce(blocks.comm, np.abs(self._compliance.loads).sum(axis=0)).argmax()
            self._main_load = scope.own(blocks.selection(blocks.loading[:, main]))
            if blocks.loading.shape[1] == 1 and (
                subspace := self._subspace_if_needed(self._main_load, _MIN_GAIN)
            ):
                parts.append(self._part(subspace, None))
            if blocks.loading.shape[1] > 1 or blocks.total_pressure is not None:
                parts += self._network_parts()
            return parts

    def _network_parts(self) -> list[_Part]:
        """Return the part for the networks' subspace: for one mode, for all networks, or none."""
        blocks, own = self._blocks, self._scope.own
        if blocks.fields.separate_nodes:
            return []
        gains, shares = _nodal_gains(blocks, self._compliance)
        scale(self._loads, np.sqrt(shares))
        could_gain = beyond_chance(blocks.comm, gains > _MIN_GAIN)
        if not (
            could_gain and self._subspace_if_needed(self._main_load, _MIN_GAIN, with_own=False)
        ):
            return []

        block = NetworkBlock(
            blocks.pressures, own(volume_preserving_basis(blocks)), blocks.networks
        )
        block.symmetric = blocks.symmetrized is None
        decoupling = Decoupling(block)
        decoupling.try_one_at_a_time("long_waves_", NETWORK_CYCLE, own(self._solvers.branch()))
        if decoupling.P is None:
            # No modes decouple the networks. A combination with a large gain is then either one
            # network alone, or networks tied together by exchange. The latter are found among the
            # columns of `measured`, which are the modes of the coefficients' spatial averages.
            columns = [*np.eye(len(decoupling.measured)), *decoupling.measured.T]
            if any(self._subspace_if_needed(own(block.mode_basis(x)), _MIN_GAIN) for x in columns):
                return [self._coupled_part(block.basis)]
            return []
        # Gains are comparable only if the modes decouple the networks exactly, and so have the same
        # nodes. Otherwise it is enough to know whether each gain reaches the threshold.
        enough = np.inf if decoupling.is_exact else _MIN_GAIN
        modes = [
            self._subspace_if_needed(own(block.mode_basis(column)), enough)
            for column in decoupling.P.T
        ]
        rivals = [mode for mode in modes if mode and decoupling.is_exact]
        needed = {
            k: mode
            for k, mode in enumerate(modes)
            if mode and not any(rival.dominates(mode) for rival in rivals)
        }
        if len(needed) > 1:  # A sum over several modes would count some waves several times.
            return [self._coupled_part(block.basis)]
        return [self._part(mode, k) for k, mode in needed.items()]

    def _subspace_if_needed(
        self, basis: PETSc.Mat, enough: float, with_own: bool = True
    ) -> _Subspace | None:
        """Return the subspace that `basis` spans if its gain is large enough, and otherwise None.

        The search for the gain stops once it reaches `enough`. If `with_own` is false, S is
        omitted, so that the result tells whether the solid resists long waves at all.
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
        if not any_rank(blocks.comm, solid > _MIN_GAIN * np.abs(others)):
            return None
        add(first, own)
        B, restrict = self._product, as_operator(transpose, self._scope)
        long = restrict @ B @ scaling(self._mobility) @ B.T @ restrict.T
        entries = multiply(keep(squared(transpose)), self._diagonal) + diagonal(own)
        gain = _largest_gain(first, long + as_operator(own, self._scope), entries, enough)
        return _Subspace(basis, own, first, gain) if gain >= _MIN_GAIN else None

    def _part(self, subspace: _Subspace, mode: int | None) -> _Part:
        """Return the part for a scalar subspace. `mode` is its number, if it is a mode."""
        solvers, keep = self._solvers, self._scope.own
        transpose = keep(subspace.basis.transpose(PETSc.Mat()))
        matrix = self._with_mobility(keep(transpose.matMult(self._B)))
        matrix = keep(summed(matrix, subspace.own))
        shift(matrix, of=diagonal(subspace.first))
        selected = solver_for_matrix(
            "long waves", "long_waves_", matrix, LONG_WAVE_CANDIDATES, solvers, mode=mode
        )
        where = "the pressure that loads the solid" if mode is None else f"mode {mode}"
        note = f"long waves: a second term on {where}, for a gain of at least {subspace.gain:.2g}"
        solvers.report.note(note)
        return solvers.basis(subspace.basis), selected.solver.operator

    def _coupled_part(self, basis: PETSc.Mat) -> _Part:
        """Return the part for all networks together, with coupled multigrid as its solver."""
        blocks, solvers = self._blocks, self._solvers
        matrix = self._with_mobility(self._scope.own(self._B.duplicate(copy=True)))
        matrix = self._scope.own(summed(matrix, blocks.pressures))
        coupled = Decoupling(NetworkBlock(matrix, basis, blocks.networks), "coupled")
        solvers.report.note("long waves: a second term on all networks together")
        build = partial(coupled.solver, "long_waves_", NETWORK_CYCLE, solvers)
        description = solvers.described("long_waves_", "coupled multigrid")
        return solvers.basis(basis), accounted_operator("long waves", description, build, solvers)

    def _with_mobility(self, coupling: PETSc.Mat) -> PETSc.Mat:
        """Return X D Xᵀ for X = `coupling`, a combination of B's rows, which is overwritten."""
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
        return np.maximum(
            _RESPONSE_FRACTION * mean, np.clip(mean, alone, _NEIGHBOUR_FACTOR * alone)
        ).ravel()

    @cached_property
    def _product(self) -> Operator:
        """The product with B."""
        return in_blocks(self._B, self._blocks.triangle.width, self._scope)

    @cached_property
    def _diagonal(self) -> NDArray:
        """The diagonal of B D Bᵀ."""
        with Scope() as scope:
            return multiply(scope.own(squared(self._B)), self._mobility)


def _nodal_gains(blocks: Blocks, compliance: SchurMass) -> tuple[NDArray, NDArray]:
    """Return two arrays by node: a bound on the networks' gain, and the share of W acting on them.

    The share is the fraction of W that remains on the networks once the total pressure has been
    eliminated, and is 1 without a total pressure. The bound comes from the row sums of S, in which
    diffusion cancels, so that a small dense matrix remains at each node.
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
    """Return a lower bound on the largest ratio pᵀ`first`p / pᵀ`second`p, by Rayleigh–Ritz.

    `jacobi` is the diagonal of `second`. The trial vectors are the unit vectors, and the Krylov
    space of Jacobi's iteration that starts from a constant. The search stops at a ratio of
    `enough`.
    """
    comm, entries = mpi(first), diagonal(first)
    jacobi, free = jacobi + SHIFT * entries, entries > 0
    gain = allreduce(comm, (entries[free] / jacobi[free]).max(initial=0), MPI.MAX)

    weights = np.where(free, jacobi, 1)
    waves, stiff, soft = np.empty((3, _MAX_TRIAL_VECTORS, len(free)))
    wave = free.astype(float)
    for k in range(_MAX_TRIAL_VECTORS):
        # The estimate grows at most as the square of the number of vectors, which tells whether
        # more vectors could still reach the threshold.
        could_reach = gain < _MIN_GAIN <= gain * (_MAX_TRIAL_VECTORS / max(k, 1)) ** 2
        if k >= _TRIAL_VECTORS and not could_reach:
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
