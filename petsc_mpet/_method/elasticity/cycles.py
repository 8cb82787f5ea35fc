"""The solvers that the displacement's block may get, from the cheapest to the most robust."""

from dataclasses import replace
from functools import partial
from math import inf

import numpy as np
from petsc4py import PETSc

from ..._kernels import Dropping
from ..._petsc import Scope, detach, galerkin
from ..._solvers import (
    CHOLESKY,
    DENSE,
    IDENTITY,
    MEDIUM,
    SPARSE,
    BlockSolver,
    Candidate,
    Convergence,
    InnerSolvers,
    Level,
    Operator,
    Shell,
    Smoothing,
    by_options,
    coarse_space_solver,
    if_factorable,
    if_small,
    install_levels,
    scaling,
    spline_basis,
    use_context,
    v_cycle,
)
from .block import Displacement, points_on
from .coarse import algebraic_solver

# On cells of good shape, one sweep removes 99% of the error's 2-norm within this many steps.
# If it takes more steps, a second sweep saves time.
_ONE_SWEEP_STEPS = 3.5


def algebraic(block: Displacement, solvers: InnerSolvers) -> BlockSolver:
    """Return algebraic multigrid on the whole block, or the PC that the user has named."""
    matrix, free = block.blocks.elasticity(solvers.scope), block.blocks.free_displacements
    return algebraic_solver("displacement_", matrix, free, block.motions[0], block.points, solvers)


def with_gauss_seidel(block: Displacement, solvers: InnerSolvers) -> BlockSolver:
    """Return p-multigrid with the compiled sweeps. Its trial adds a second sweep if that pays."""
    if not block.levels:
        return algebraic(block, solvers)
    matrices, _, coarse = block.hierarchy(solvers)
    sweeps = [solvers.choices.get("sweeps", 1)] + [1] * len(matrices)
    levels = list(zip(matrices, block.levels, sweeps, strict=False))
    cycle = v_cycle(levels, coarse, "around a degree-1 level", solvers.scope)
    operator = block.operator_for_ksp(solvers)
    ksp = solvers.make("displacement_", operator, {}, prepare=partial(use_context, cycle))
    solver = _solving_with(ksp, solvers)

    def trial(max_steps: int) -> Convergence:
        enough = int(_ONE_SWEEP_STEPS + 1)
        first = block.trial(solver, enough)
        if first.bulk_steps <= _ONE_SWEEP_STEPS and first.steps <= max_steps:
            return first
        cycle.sweeps = solvers.choices["sweeps"] = 2
        # A second sweep can only help, and saves at most about a third of the steps.
        is_open = enough < first.steps <= 1.5 * max_steps
        return block.trial(solver, max_steps) if is_open else first

    return replace(solver, trial=trial)


def _with_incomplete_factor(
    dropping: Dropping, block: Displacement, solvers: InnerSolvers, with_splines: bool = False
) -> BlockSolver | None:
    """Return p-multigrid that smooths by an incomplete factor on each level.

    With splines, a correction in their span stands on each side of the finest coarse correction.
    """
    if not (block.levels or with_splines):
        return None
    matrices, points, cycle = block.hierarchy(solvers)
    splines = _spline_correction(block, solvers) if with_splines else []
    for k in reversed(range(len(matrices))):
        P = block.levels[k].operator(solvers.scope) if block.levels else IDENTITY
        smoother = Smoothing(dropping, points[k]).smoother(matrices[k], solvers.scope)
        cycle = smoother.around(*(() if k else splines), P @ cycle @ P.T)
    description = "an incomplete factor around a degree-1 level" + " and splines" * len(splines)
    ksp = solvers.wrap("displacement_", block.operator_for_ksp(solvers), cycle, description)
    return _solving_with(ksp, solvers)


def _spline_correction(block: Displacement, solvers: InnerSolvers) -> list[Operator]:
    """Return the correction in the splines' span, or nothing if the nodes have no positions."""
    if (points := block.points()) is None:
        return []
    blocks, width = block.blocks, block.components
    with Scope() as temporary:
        nodal = temporary.own(spline_basis(blocks.comm, points))
        level = Level(nodal, width, np.ones(width * nodal.getLocalSize()[1], bool))
        galerkin_product = blocks.elastic_triangle(width, temporary).galerkin(nodal)
        matrix = temporary.own(detach(galerkin_product, width))
        centres = partial(points_on, level, block.points)
        solver = coarse_space_solver("displacement_splines_", matrix, centres, solvers)
        basis = scaling(blocks.free_displacements) @ level.operator(solvers.scope)
    return [basis @ solver @ basis.T]


def as_pcmg(block: Displacement, solvers: InnerSolvers) -> BlockSolver | None:
    """Return a PCMG on the levels of p-multigrid, for a user who chooses its smoothers."""
    if not block.levels:
        return None
    own, matrices = solvers.scope.own, [block.blocks.elasticity(solvers.scope)]
    prolongations = [own(level.embedding()) for level in block.levels]
    for prolongation in prolongations:
        matrices.append(own(galerkin(matrices[-1], prolongation, block.components)))
    coarse = Shell(block.hierarchy(solvers).degree_1_solver, "the solver of the degree-1 level")

    def prepare(pc: PETSc.PC) -> None:
        install_levels(pc, matrices, prolongations)
        use_context(coarse, pc.getMGCoarseSolve().pc)

    return _solving_with(solvers.make("displacement_", matrices[0], {}, prepare=prepare), solvers)


def _solving_with(ksp: PETSc.KSP, solvers: InnerSolvers) -> BlockSolver:
    return BlockSolver(solvers.inverse(ksp), ksp)


DISPLACEMENT = [
    Candidate("Gauss-Seidel", 6, with_gauss_seidel),
    Candidate("sparse incomplete factor", 9, partial(_with_incomplete_factor, SPARSE)),
    Candidate("Cholesky for a small block", inf, if_small(by_options(CHOLESKY))),
    Candidate("medium incomplete factor", 8, partial(_with_incomplete_factor, MEDIUM)),
    Candidate(
        "dense incomplete factor with splines",
        12,
        partial(_with_incomplete_factor, DENSE, with_splines=True),
    ),
    Candidate("Cholesky", inf, if_factorable(by_options(CHOLESKY))),
]
