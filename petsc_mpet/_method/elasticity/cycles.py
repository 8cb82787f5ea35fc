"""The solvers that the displacement's block may get."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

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
    StableICC,
    as_operator,
    by_options,
    estimate_convergence,
    install_levels,
    limit_at,
    use_context,
    v_cycle,
)
from ..._system import Blocks
from .coarse import algebraic_solver, attach

# Gauss–Seidel cannot smooth along a stiff direction. An incomplete factorization can, and one
# Chebyshev step scales it so that it converges.
_ICC_SMOOTHING = {
    "pc_type": "mg",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "asm",
    "mg_levels_pc_asm_type": "basic",
    "mg_levels_pc_asm_overlap": 3,  # Partitions cut through stacks of thin cells.
    "mg_levels_sub_pc_type": "python",
    "mg_levels_sub_pc_python_type": f"{StableICC.__module__}.{StableICC.__name__}",
}

# With so many steps, the outer count stays below about forty and seventy.
_LIMITS = 6, 12, 12

# On cells of good shape, the cycle needs no more steps than this. Beyond, a second sweep pays.
_ONE_SWEEP_STEPS = 3.5


@dataclass(frozen=True)
class Displacement:
    """The displacement's block A as a `Block`."""

    blocks: Blocks
    levels: list[Level]
    """The spaces of lower degree, the finest first."""
    components: int
    motions: list[NDArray]
    """The displacements with little or no energy, as rows, in the block and on each level."""
    is_anisotropic: Callable[[], bool]

    name = "displacement"

    @property
    def size(self) -> int:
        return int(allreduce(self.blocks.comm, len(self.blocks.free_displacements)))

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        matrix = self.blocks.elasticity(solvers.scope)
        attach(self.motions[0], matrix, solvers.scope)
        return _solving_with(solvers.make("displacement_", matrix, options), solvers)

    def trial(self, solver: BlockSolver) -> Convergence:
        """Measure the PC alone, without any Krylov method that the user has put round it."""
        if solver.ksp is None:
            return self.convergence(solver.operator)
        return self.convergence_of_pc(solver.ksp)

    def convergence_of_pc(self, ksp: PETSc.KSP, *max_steps: int) -> Convergence:
        with Scope() as scope:
            return self.convergence(
                as_operator(ksp.getOperators()[0], scope, ksp.pc.apply), *max_steps
            )

    def convergence(self, inverse: Operator, *max_steps: int) -> Convergence:
        blocks, sizes = self.blocks, 1.0 * self.blocks.free_displacements
        A = Operator(blocks.apply_elasticity, blocks.apply_elasticity)
        return estimate_convergence(inverse @ A, sizes, blocks.comm, self.motions[0], *max_steps)

    def coarse_solver(
        self, matrix: PETSc.Mat, solvers: InnerSolvers, may_go_by_nodes: bool
    ) -> PETSc.KSP:
        free, motions = self.levels[-1].free, self.motions[-1]
        return algebraic_solver(
            "displacement_coarse_", matrix, free, motions, solvers, may_go_by_nodes
        )


def algebraic(block: Displacement, solvers: InnerSolvers) -> BlockSolver:
    """Return algebraic multigrid on the whole block, or the PC that the user has named."""
    matrix, free = block.blocks.elasticity(solvers.scope), block.blocks.free_displacements
    ksp = algebraic_solver("displacement_", matrix, free, block.motions[0], solvers)
    return _solving_with(ksp, solvers)


def with_gauss_seidel(block: Displacement, solvers: InnerSolvers) -> BlockSolver:
    """Return p-multigrid with the compiled sweeps. Its trial adds a second sweep if that pays."""
    blocks, levels, scope = block.blocks, block.levels, solvers.scope
    if not levels:
        return algebraic(block, solvers)
    matrix = blocks.elastic_triangle(levels[0].width, scope)
    smoothed: list[tuple[Symmetric, Level, int]] = []
    with Scope() as temporary:
        for level, below in zip(levels, [*levels[1:], None], strict=True):
            smoothed.append((matrix, level, 1 if smoothed else solvers.choices.get("sweeps", 1)))
            coarse, free = matrix.galerkin(level.nodal), level.free
            scale(coarse, free, free)
            coarse = temporary.own(detach(coarse, block.components))
            if below is not None:
                matrix = Symmetric.of(coarse, free, below.width, scope)
        last = block.coarse_solver(coarse, solvers, may_go_by_nodes=True)
    cycle = v_cycle(smoothed, last, "around a degree-1 level", scope)

    if solvers.options.value("displacement_ksp_type"):
        operator = blocks.elasticity(scope)
    else:  # The KSP needs an operator, but only for its size.
        entries = np.abs(blocks.diagonal[blocks.displacement]).ravel()
        operator = scope.own(diagonal_matrix(blocks.comm, entries))
    ksp = solvers.make("displacement_", operator, {}, prepare=partial(use_context, cycle))

    def trial() -> Convergence:
        limit = limit_at(_LIMITS, block.size, solvers.factor_sizes) or 0
        enough = int(max(limit / 2, _ONE_SWEEP_STEPS + 1))
        first = block.convergence_of_pc(ksp, enough)
        if first.steps <= _ONE_SWEEP_STEPS:
            return first
        # The correction by direction amplifies what the cycle leaves.
        if block.size <= solvers.factor_sizes[0] and block.is_anisotropic():
            return Convergence(inf)
        cycle.sweeps = solvers.choices["sweeps"] = 2
        # A second sweep can only help, so it is measured only if the first trial was cut short.
        return first if first.steps <= enough else block.convergence_of_pc(ksp)

    return replace(_solving_with(ksp, solvers), trial=trial)


def with_icc(block: Displacement, solvers: InnerSolvers) -> BlockSolver | None:
    """Return a PCMG on the same levels, which smooths by an incomplete factorization."""
    if not block.levels:
        return None
    own, matrices = solvers.scope.own, [block.blocks.elasticity(solvers.scope)]
    prolongations = [own(level.embedding()) for level in block.levels]
    for prolongation in prolongations:
        matrices.append(own(galerkin(matrices[-1], prolongation, block.components)))
    # Where one direction is much the stiffest, each component needs its own interpolation.
    coarse = block.coarse_solver(matrices[-1], solvers, may_go_by_nodes=False)

    def prepare(pc: PETSc.PC) -> None:
        install_levels(pc, matrices, prolongations)
        pc.getMGCoarseSolve().setPC(coarse.pc)

    ksp = solvers.make("displacement_", matrices[0], _ICC_SMOOTHING, prepare=prepare)
    return _solving_with(ksp, solvers)


def _solving_with(ksp: PETSc.KSP, solvers: InnerSolvers) -> BlockSolver:
    return BlockSolver(solvers.inverse(ksp), ksp)


DISPLACEMENT = [
    Candidate("multigrid", _LIMITS, with_gauss_seidel),
    Candidate("ICC smoothing", (None, 12, 12), with_icc),
    Candidate("Cholesky", (inf, inf, None), by_options(CHOLESKY)),
]

# Here the likely cause of a slow cycle is λ, on which ICC takes longer than Cholesky.
WITHOUT_TOTAL_PRESSURE = [
    Candidate("multigrid", _LIMITS, with_gauss_seidel),
    Candidate("ICC smoothing", (None, None, 12), with_icc),
    Candidate("Cholesky", (inf, inf, None), by_options(CHOLESKY)),
]
