"""The displacement solver: smoothing on the user's space, over a degree-1 level under BoomerAMG."""

from collections.abc import Callable
from functools import cached_property, partial, reduce

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    AT_ALL,
    CHOLESKY,
    QUICKLY,
    InnerSolvers,
    Scope,
    Solver,
    anywhere,
    detach,
    diagonal_matrix,
    eliminate_zeros,
    galerkin,
    index_set,
    install_levels,
    is_factorable,
    multiply,
    orthonormal,
    scale,
    solve,
    submatrix,
    times,
    total,
    trial,
    use_context,
)
from .._report import Report
from .._system import Blocks, FrontEnd
from .coarse import algebraic_solver
from .convergence import ENOUGH, FEW_STEPS, MOST_STEPS, QUICK_STEPS, error_left
from .incomplete import StableICC
from .rigid_motions import attach, coarsen
from .two_level import OnFreeRows, Sweeps, TwoLevel

# Gauss–Seidel cannot smooth along a stiff direction. An incomplete factorization can, and one
# Chebyshev step scales it so that it converges.
_INCOMPLETE = {
    "pc_type": "mg",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "asm",
    "mg_levels_pc_asm_type": "basic",
    "mg_levels_pc_asm_overlap": 3,  # Partitions cut through stacks of thin cells.
    "mg_levels_sub_pc_type": "python",
    "mg_levels_sub_pc_python_type": f"{StableICC.__module__}.{StableICC.__name__}",
}
# A coarse function this small at the Dirichlet nodes is zero there, but for rounding.
_VANISHES = 1e-10
_Builder = Callable[[Scope], PETSc.KSP]


class _OneApplication:
    """A KSP's PC, without any iteration that the user has put around it."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.solve = ksp.pc.apply


class DisplacementSolver:
    """Builds `ksp` for the displacement block of a matrix."""

    def __init__(
        self,
        blocks: Blocks,
        near_null_space: PETSc.NullSpace,
        front_end: FrontEnd,
        definite: bool,
        solvers: InnerSolvers,
        report: Report,
    ) -> None:
        self._report = report
        self._blocks, self._near_null_space = blocks, near_null_space
        self._front_end, self._solvers = front_end, solvers

        assert blocks.fields.displacement is not None
        columns = blocks.fields.displacement.shape[1]
        self._components = columns if columns > 1 else blocks.fields.dimension
        self._sweeps: list[Sweeps] = []
        chosen, levels = solvers.chose("displacement_pc_type"), front_end.has_prolongations()
        served = False
        if chosen:
            self._build(self._multigrid if chosen == "mg" and levels else self._whole_block)
        elif solvers.tuned("displacement_") or solvers.tuned("displacement_coarse_"):
            self._build(self._two_level if levels else self._whole_block)
        else:
            served = self._first_that_serves(self._candidates(levels))
        # Not before now, as conjugate gradients can only measure a definite cycle.
        for sweeps in self._sweeps:
            sweeps.definite = definite
        self.weakness = 1.0 if served else self._weakness()
        """The most by which `ksp` was seen to understate an error."""

    def _weakness(self) -> float:
        blocks = self._blocks

        def preconditioned(error: NDArray) -> NDArray:
            return solve(self.ksp, blocks.comm, blocks.apply_elasticity(error))

        sizes = 1.0 * blocks.free_displacements
        return trial(preconditioned, sizes, self._motions, blocks.comm).weakness

    def _candidates(self, levels: bool) -> list[_Builder]:
        """Return the solvers to try, the cheapest first."""
        candidates: list[_Builder] = [self._two_level if levels else self._whole_block]
        # Without a total pressure the likely cause is λ, on which ICC takes longer than Cholesky.
        limits = AT_ALL if self._blocks.total_pressure is None else QUICKLY
        if levels and not self._is_factorable(limits):
            candidates.append(self._multigrid)
        if self._is_factorable(AT_ALL):
            candidates.append(self._factored)
        return candidates

    def _is_factorable(self, limits: dict[int, int]) -> bool:
        size = int(total(self._blocks.comm, len(self._blocks.free_displacements)))
        return is_factorable(size, self._blocks.fields.dimension, limits)

    def _first_that_serves(self, candidates: list[_Builder]) -> bool:
        """Build it, or else the best; return whether one does."""
        blocks, left = self._blocks, []
        multiply = blocks.apply_elasticity
        free = blocks.free_displacements
        motions = orthonormal(blocks.comm, self._motions * free)
        most = FEW_STEPS if self._is_factorable(QUICKLY) else MOST_STEPS
        for candidate in candidates:
            self._build(candidate)
            steps = error_left(
                _OneApplication(self.ksp), multiply, free, motions, blocks.comm, most
            )
            left.append(steps[-1])
            if left[-1] < ENOUGH:
                if candidate == self._two_level:
                    self.ksp.pc.getPythonContext().cycle.twice = len(steps) > QUICK_STEPS
                if len(left) > 1:
                    name = "Cholesky" if candidate == self._factored else "ICC smoothing"
                    why = f"as the default cycle leaves {left[0]:.2g} of a random error"
                    self._report.note(f"displacement: {name}, {why}")
                return True
        if np.argmin(left) < len(left) - 1:
            self._build(candidates[np.argmin(left)])
        remedy = "Look for penalties, fibres or flat cells that are very stiff in one direction."
        if blocks.total_pressure is None:
            remedy = "If the solid is nearly incompressible, add the total pressure as an unknown."
        self._report.warn(
            "displacement",
            "Multigrid is slow on the displacement block, which is too large to factor, so the "
            f"solve will take many iterations. {remedy}",
        )
        return False

    def _build(self, builder: _Builder) -> None:
        self._solvers.destroy()
        self._report.clear()
        with Scope() as temporary:
            self.ksp = builder(temporary)

    def _whole_block(self, temporary: Scope) -> PETSc.KSP:
        block = self._blocks.elasticity(temporary)
        return self._algebraic("displacement_", block, self._motions_below([]))

    def _factored(self, temporary: Scope) -> PETSc.KSP:
        block = self._blocks.elasticity(temporary)
        attach(self._motions_below([]), block, self._solvers.scope)
        return self._solvers.make("displacement_", block, CHOLESKY)

    def _two_level(self, temporary: Scope) -> PETSc.KSP:
        blocks, scope, components = self._blocks, self._solvers.scope, self._components
        with Scope() as early:
            whole = self._prolongations(early)
            motions = self._motions_below(whole)
            free = scope.own(index_set(whole[0], np.flatnonzero(blocks.free_displacements)))
            prolongations = [scope.own(submatrix(whole[0], free))]
            prolongations += [scope.own(x.duplicate(copy=True)) for x in whole[1:]]
            # The largest copy goes before more are made.
            block = blocks.free_elasticity(early)
            products = [scope.own(times(block, prolongations[0]))]
            self._sweeps = sweeps = [Sweeps(block, scope)]

        def restricted(level: int) -> PETSc.Mat:
            restriction = temporary.own(prolongations[level].transpose(PETSc.Mat()))
            return temporary.own(detach(restriction.matMult(products[level]), components))

        for level, prolongation in enumerate(prolongations[1:]):
            between = restricted(level)
            sweeps.append(Sweeps(between, scope))
            products.append(scope.own(between.matMult(prolongation)))

        cycle: Solver = self._algebraic("displacement_coarse_", restricted(-1), motions)
        for level in reversed(range(len(sweeps))):
            cycle = TwoLevel(sweeps[level], prolongations[level], products[level], cycle, scope)
        assert isinstance(cycle, TwoLevel) and blocks.fields.displacement is not None
        if self._solvers.chose("displacement_ksp_type"):
            block = blocks.elasticity(temporary)
        else:
            entries = np.abs(blocks.diagonal[blocks.fields.displacement.ravel()])
            block = temporary.own(diagonal_matrix(blocks.comm, entries))
        context = OnFreeRows(cycle, block, free, scope)
        return self._solvers.make("displacement_", block, {}, prepare=partial(use_context, context))

    def _multigrid(self, temporary: Scope) -> PETSc.KSP:
        block = self._blocks.elasticity(temporary)
        levels, prolongations = [block], self._prolongations(self._solvers.scope)
        for prolongation in prolongations:
            levels.append(temporary.own(galerkin(levels[-1], prolongation, self._components)))
        coarse = self._algebraic(
            "displacement_coarse_", levels[-1], self._motions_below(prolongations)
        )

        def prepare(pc: PETSc.PC) -> None:
            install_levels(pc, levels, prolongations)
            pc.getMGCoarseSolve().setPC(coarse.pc)

        return self._solvers.make("displacement_", block, _INCOMPLETE, prepare=prepare)

    def _prolongations(self, scope: Scope) -> list[PETSc.Mat]:
        """Return them without the coarse functions that break a Dirichlet condition."""
        prolongations = self._front_end.prolongations(scope)
        free = self._blocks.free_displacements
        for prolongation in prolongations:
            coarse_free = np.abs(multiply(prolongation, ~free, transpose=True)) < _VANISHES
            scale(prolongation, free, coarse_free)
            eliminate_zeros(prolongation)
            free = coarse_free
        return prolongations

    def _motions_below(self, prolongations: list[PETSc.Mat]) -> NDArray:
        return reduce(coarsen, prolongations, self._motions * self._blocks.free_displacements)

    def _algebraic(self, name: str, matrix: PETSc.Mat, motions: NDArray) -> PETSc.KSP:
        return algebraic_solver(
            name, matrix, motions, self._blocks.fields.dimension, self._solvers, self._report
        )

    @cached_property
    def _motions(self) -> NDArray:
        rows, near = self._blocks.fields.displacement, self._near_null_space
        assert rows is not None
        given = np.array([x.array_r[rows.ravel()] for x in (near.getVecs() if near else ())])
        if anywhere(self._blocks.comm, given):
            return given
        return self._front_end.rigid_motions()
