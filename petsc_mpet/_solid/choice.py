"""The displacement solver: smoothing on the user's space, over a degree-1 level under BoomerAMG."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import SymmetricBSR
from .._petsc import (
    AT_ALL,
    CHOLESKY,
    QUICKLY,
    InnerSolvers,
    OffDiagonalBlock,
    Scope,
    Symmetric,
    allreduce,
    any_rank,
    detach,
    diagonal_matrix,
    entries_within_rank,
    galerkin,
    install_levels,
    is_factorable,
    orthonormal,
    scale,
    solve,
    trial,
    use_context,
)
from .._report import Report
from .._system import Blocks, FrontEnd
from .coarse import algebraic_solver
from .convergence import ENOUGH, FEW_STEPS, MOST_STEPS, QUICK_STEPS, error_left
from .incomplete import StableICC
from .levels import Level, levels_of
from .rigid_motions import attach
from .two_level import TwoLevel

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
        solvers: InnerSolvers,
        report: Report,
    ) -> None:
        self._report = report
        self._blocks, self._near_null_space = blocks, near_null_space
        self._front_end, self._solvers = front_end, solvers

        assert blocks.displacement is not None
        columns = blocks.displacement.shape[1]
        self._components = columns if columns > 1 else blocks.fields.dimension
        self._cycles: list[TwoLevel] = []
        chosen, levels = solvers.chose("displacement_pc_type"), front_end.has_prolongations()
        served = False
        if chosen:
            self._build(self._multigrid if chosen == "mg" and levels else self._whole_block)
        elif solvers.tuned("displacement_") or solvers.tuned("displacement_coarse_"):
            self._build(self._two_level if levels else self._whole_block)
        else:
            served = self._first_that_serves(self._candidates(levels))
        self.inverse_norm = 1.0 if served else self._weakness()
        """The most by which `ksp` was seen to understate an error."""

    def _weakness(self) -> float:
        blocks = self._blocks

        def preconditioned(error: NDArray) -> NDArray:
            return solve(self.ksp, blocks.comm, blocks.apply_elasticity(error))

        sizes = 1.0 * blocks.free_displacements
        return trial(preconditioned, sizes, self._motions, blocks.comm).inverse_norm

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
        size = int(allreduce(self._blocks.comm, len(self._blocks.free_displacements)))
        return is_factorable(size, self._blocks.fields.dimension, limits)

    def _first_that_serves(self, candidates: list[_Builder]) -> bool:
        """Build it, or else the best; return whether one does."""
        left = []
        for candidate in candidates:
            self._build(candidate)
            left.append(self._tune_and_measure())
            if left[-1] < ENOUGH:
                if len(left) > 1:
                    name = "Cholesky" if candidate == self._factored else "ICC smoothing"
                    why = f"as the default cycle leaves {left[0]:.2g} of a random error"
                    self._report.note(f"displacement: {name}, {why}")
                return True
        if np.argmin(left) < len(left) - 1:
            self._build(candidates[np.argmin(left)])
            self._sweep_twice()
        remedy = "Look for penalties, fibres or flat cells that are very stiff in one direction."
        if self._blocks.total_pressure is None:
            remedy = "If the solid is nearly incompressible, add the total pressure as an unknown."
        self._report.warn(
            "displacement",
            "Multigrid is slow on the displacement block, which is too large to factor, so the "
            f"solve will take many iterations. {remedy}",
        )
        return False

    def _error_left(self, steps: int) -> list[float]:
        blocks, solver = self._blocks, _OneApplication(self.ksp)
        free, motions = blocks.free_displacements, self._free_motions
        return error_left(solver, blocks.apply_elasticity, free, motions, blocks.comm, steps)

    def _tune_and_measure(self) -> float:
        """Return what is left of a random error after the steps that can be afforded."""
        small = self._is_factorable(QUICKLY)
        steps = self._error_left(FEW_STEPS if small else MOST_STEPS)
        if self._cycles and len(steps) > QUICK_STEPS:
            self._sweep_twice()
            if small and self._front_end.is_anisotropic():
                return steps[QUICK_STEPS - 1]  # The correction by direction amplifies what is left.
            if small and steps[-1] >= ENOUGH:
                steps = self._error_left(FEW_STEPS)
        return steps[-1]

    def _sweep_twice(self) -> None:
        for finest in self._cycles[:1]:
            finest.sweeps = 2

    def _build(self, builder: _Builder) -> None:
        self._solvers.destroy()
        self._report.clear()
        self._cycles.clear()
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
        blocks, scope, cycles = self._blocks, self._solvers.scope, self._cycles
        levels = self._levels(scope)
        matrix = blocks.elastic_triangle(levels[0].width, scope)
        for level, below in zip(levels, [*levels[1:], None], strict=True):
            cycles.append(TwoLevel(matrix, level, scope))
            coarse = matrix.galerkin(level.nodal)
            scale(coarse, level.free, level.free)
            coarse = temporary.own(detach(coarse, self._components))
            if below is not None:
                rows = np.where(level.free, np.arange(len(level.free)), -1).reshape(-1, below.width)
                triangle = SymmetricBSR(entries_within_rank(coarse), rows, level.free)
                matrix = Symmetric((triangle,), OffDiagonalBlock(coarse, rows, level.free, scope))
        last = self._algebraic("displacement_coarse_", coarse, self._motions_below(levels))
        for cycle, solver in zip(cycles, [*cycles[1:], last], strict=True):
            cycle.coarse = solver

        if self._solvers.chose("displacement_ksp_type"):
            block = blocks.elasticity(temporary)
        else:  # The KSP needs an operator, but only for its size.
            entries = np.abs(blocks.diagonal[blocks.displacement]).ravel()
            block = temporary.own(diagonal_matrix(blocks.comm, entries))
        return self._solvers.make(
            "displacement_", block, {}, prepare=partial(use_context, cycles[0])
        )

    def _multigrid(self, temporary: Scope) -> PETSc.KSP:
        levels, matrices = self._levels(temporary), [self._blocks.elasticity(temporary)]
        prolongations = [self._solvers.scope.own(level.embedding()) for level in levels]
        for prolongation in prolongations:
            matrices.append(temporary.own(galerkin(matrices[-1], prolongation, self._components)))
        coarse = self._algebraic("displacement_coarse_", matrices[-1], self._motions_below(levels))

        def prepare(pc: PETSc.PC) -> None:
            install_levels(pc, matrices, prolongations)
            pc.getMGCoarseSolve().setPC(coarse.pc)

        return self._solvers.make("displacement_", matrices[0], _INCOMPLETE, prepare=prepare)

    def _levels(self, scope: Scope) -> list[Level]:
        with Scope() as temporary:
            prolongations = self._front_end.prolongations(temporary)
            return levels_of(prolongations, self._blocks, self._components, scope)

    def _motions_below(self, levels: list[Level]) -> NDArray:
        motions = self._motions * self._blocks.free_displacements
        for level in levels:
            motions = level.sample(motions)
        return motions

    def _algebraic(self, name: str, matrix: PETSc.Mat, motions: NDArray) -> PETSc.KSP:
        return algebraic_solver(
            name, matrix, motions, self._blocks.fields.dimension, self._solvers, self._report
        )

    @cached_property
    def _free_motions(self) -> NDArray:
        return orthonormal(self._blocks.comm, self._motions * self._blocks.free_displacements)

    @cached_property
    def _motions(self) -> NDArray:
        rows, near = self._blocks.fields.displacement, self._near_null_space
        assert rows is not None
        given = np.array([x.array_r[rows.ravel()] for x in (near.getVecs() if near else ())])
        motions = given if any_rank(self._blocks.comm, given) else self._front_end.rigid_motions()
        return motions.compress(self._blocks.kept_displacements, axis=1)
