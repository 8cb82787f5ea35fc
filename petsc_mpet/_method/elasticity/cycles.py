"""The solvers that the displacement's block may get."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple
from math import inf

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import Dropping
from ..._petsc import Scope, Symmetric, allreduce, detach, diagonal_matrix, galerkin, scale
from ..._solvers import (
    CHOLESKY,
    BlockSolver,
    Candidate,
    Convergence,
    Defaults,
    InnerSolvers,
    Level,
    Operator,
    IDENTITY, DENSE, SPARSE, Points, Shell, Smoothing, column_centres, if_factorable, scaling, shift, spline_basis, subspace_correction,
    as_operator,
    by_options,
    estimate_convergence,
    install_levels,
    use_context,
    v_cycle,
)
from ..._system import Blocks
from .coarse import algebraic_solver, attach

# On cells of good shape, the cycle needs no more steps than this. Beyond, a second sweep pays.
_ONE_SWEEP_STEPS = 3.5


class Hierarchy(NamedTuple):
    matrices: list[Symmetric]
    """A and its Galerkin products, on each level above degree 1."""
    points: list[Points]
    """The positions of the nodes on those levels."""
    degree_1_solver: Operator


@dataclass(frozen=True)
class Displacement:
    """The displacement's block A as a `Block`."""

    blocks: Blocks
    levels: list[Level]
    """The spaces of lower degree, the finest first."""
    components: int
    motions: list[NDArray]
    """The displacements with little or no energy, as rows, in the block and on each level."""
    points: Points
    """The positions of the block's nodes."""
    hierarchy_solvers: InnerSolvers
    """Owns the `hierarchy`, which outlasts the candidates that are rejected."""

    name = "displacement"

    @property
    def size(self) -> int:
        return int(allreduce(self.blocks.comm, len(self.blocks.free_displacements)))

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        matrix = self.blocks.elasticity(solvers.scope)
        attach(self.motions[0], matrix, solvers.scope)
        return _solving_with(solvers.make("displacement_", matrix, options), solvers)

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        """Measure the PC alone, without any Krylov method that the user has put round it."""
        if solver.ksp is None:
            return self.convergence(solver.operator, max_steps)
        return self.convergence_of_pc(solver.ksp, max_steps)

    def convergence_of_pc(self, ksp: PETSc.KSP, *max_steps: int) -> Convergence:
        with Scope() as scope:
            return self.convergence(
                as_operator(ksp.getOperators()[0], scope, ksp.pc.apply), *max_steps
            )

    def convergence(self, inverse: Operator, *max_steps: int) -> Convergence:
        blocks, sizes = self.blocks, 1.0 * self.blocks.free_displacements
        A = Operator(blocks.apply_elasticity, blocks.apply_elasticity)
        return estimate_convergence(inverse @ A, sizes, blocks.comm, self.motions[0], *max_steps)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """The levels of p-multigrid, which are the same under every smoother."""
        solvers, levels, points = self.hierarchy_solvers, self.levels, [self.points]
        matrices = [self.blocks.elastic_triangle(levels[0].width, solvers.scope)]
        with Scope() as temporary:
            for level, below in zip(levels, [*levels[1:], None], strict=True):
                coarse, free = matrices[-1].galerkin(level.nodal), level.free
                scale(coarse, free, free)
                coarse = temporary.own(detach(coarse, self.components))
                points.append(partial(_points_on, level, points[-1]))
                if below is not None:
                    matrices.append(Symmetric.of(coarse, free, below.width, solvers.scope))
            given = coarse, free, self.motions[-1], points.pop(), solvers
            last = algebraic_solver("displacement_coarse_", *given)
        return Hierarchy(matrices, points, last.operator)

    def operator_for_ksp(self, solvers: InnerSolvers) -> PETSc.Mat:
        """Return A if the user's Krylov method multiplies by it, or else any matrix of its size."""
        if solvers.options.value("displacement_ksp_type"):
            return self.blocks.elasticity(solvers.scope)
        entries = np.abs(self.blocks.diagonal[self.blocks.displacement]).ravel()
        return solvers.scope.own(diagonal_matrix(self.blocks.comm, entries))


def _points_on(level: Level, fine: Points) -> NDArray | None:
    return column_centres(level.nodal, fine())


def algebraic(block: Displacement, solvers: InnerSolvers) -> BlockSolver:
    """Return algebraic multigrid on the whole block, or the PC that the user has named."""
    matrix, free = block.blocks.elasticity(solvers.scope), block.blocks.free_displacements
    return algebraic_solver("displacement_", matrix, free, block.motions[0], block.points, solvers)


def with_gauss_seidel(block: Displacement, solvers: InnerSolvers) -> BlockSolver:
    """Return p-multigrid with the compiled sweeps. Its trial adds a second sweep if that pays."""
    if not block.levels:
        return algebraic(block, solvers)
    matrices, _, coarse = block.hierarchy
    solvers.adopt(block.hierarchy_solvers)
    sweeps = [solvers.choices.get("sweeps", 1)] + [1] * len(matrices)
    levels = list(zip(matrices, block.levels, sweeps, strict=False))
    cycle = v_cycle(levels, coarse, "around a degree-1 level", solvers.scope)
    operator = block.operator_for_ksp(solvers)
    ksp = solvers.make("displacement_", operator, {}, prepare=partial(use_context, cycle))

    def trial(max_steps: int) -> Convergence:
        enough = int(_ONE_SWEEP_STEPS + 1)
        first = block.convergence_of_pc(ksp, enough)
        if first.steps <= _ONE_SWEEP_STEPS:
            return first
        cycle.sweeps = solvers.choices["sweeps"] = 2
        # A second sweep can only help, so it is measured only if the first trial was cut short.
        return first if first.steps <= enough else block.convergence_of_pc(ksp, max_steps)

    return replace(_solving_with(ksp, solvers), trial=trial)


def _with_incomplete_factor(
    dropping: Dropping, block: Displacement, solvers: InnerSolvers
) -> BlockSolver | None:
    """Return p-multigrid that smooths by an incomplete factor on each level."""
    if not block.levels:
        return None
    matrices, points, cycle = block.hierarchy
    solvers.adopt(block.hierarchy_solvers)
    for matrix, where, level in reversed(list(zip(matrices, points, block.levels, strict=True))):
        smoother = Smoothing(dropping, where).smoother(matrix, solvers.scope)
        parts = [(IDENTITY, smoother), (level.operator(solvers.scope), cycle)]
        cycle = subspace_correction(parts, Operator(matrix.multiply, matrix.multiply))
    description = "an incomplete factor around a degree-1 level"
    return _solving_with(
        solvers.wrap("displacement_", block.operator_for_ksp(solvers), cycle, description), solvers
    )


def _with_splines(block: Displacement, solvers: InnerSolvers) -> BlockSolver | None:
    """Return an incomplete factor around a coarse space of splines, if the nodes' positions are known."""
    if (points := block.points()) is None:
        return None
    import os
    blocks, scope, width = block.blocks, solvers.scope, block.components
    matrix = blocks.elastic_triangle(width, scope)
    nodal = scope.own(spline_basis(blocks.comm, points))
    level = Level(nodal, width, np.ones(width * nodal.getLocalSize()[1], bool))
    with Scope() as temporary:
        coarse = temporary.own(detach(matrix.galerkin(nodal), width))
        shift(coarse)
        on_splines = Smoothing(Dropping(1e-4, 1e-8, 8, 16), partial(_points_on, level, block.points))
        inverse = on_splines.inverse(coarse, scope)
    basis = scaling(blocks.free_displacements) @ level.operator(scope)
    parts = [(IDENTITY, Smoothing(eval(os.environ.get("SD","DENSE")), block.points).smoother(matrix, scope)), (basis, inverse)]
    if os.environ.get("BOTH") and block.levels:
        parts.append((block.levels[0].operator(scope), block.hierarchy[2]))
    cycle = subspace_correction(parts, Operator(matrix.multiply, matrix.multiply))
    description = "an incomplete factor around splines"
    return _solving_with(
        solvers.wrap("displacement_", block.operator_for_ksp(solvers), cycle, description), solvers
    )


def _cholesky(block: Displacement, solvers: InnerSolvers) -> BlockSolver:
    return replace(block.solver_from(CHOLESKY, solvers), is_direct=True)


def as_pcmg(block: Displacement, solvers: InnerSolvers) -> BlockSolver | None:
    """Return a PCMG on the levels of p-multigrid, for a user who chooses its smoothers."""
    if not block.levels:
        return None
    own, matrices = solvers.scope.own, [block.blocks.elasticity(solvers.scope)]
    prolongations = [own(level.embedding()) for level in block.levels]
    for prolongation in prolongations:
        matrices.append(own(galerkin(matrices[-1], prolongation, block.components)))
    coarse = block.hierarchy.degree_1_solver
    solvers.adopt(block.hierarchy_solvers)

    def prepare(pc: PETSc.PC) -> None:
        install_levels(pc, matrices, prolongations)
        use_context(Shell(coarse, "the solver of the degree-1 level"), pc.getMGCoarseSolve().pc)

    return _solving_with(solvers.make("displacement_", matrices[0], {}, prepare=prepare), solvers)


def _solving_with(ksp: PETSc.KSP, solvers: InnerSolvers) -> BlockSolver:
    return BlockSolver(solvers.inverse(ksp), ksp)


DISPLACEMENT = [
    Candidate("Gauss-Seidel", 8, with_gauss_seidel),
    Candidate("sparse incomplete factor", 6, partial(_with_incomplete_factor, SPARSE)),
    Candidate("dense incomplete factor", 6, partial(_with_incomplete_factor, DENSE)),
    Candidate("splines", 6, _with_splines),
    Candidate("Cholesky", inf, if_factorable(_cholesky)),
]
