"""The candidate solvers for the displacement block, from the cheapest to the most robust.

Most are p-multigrid cycles, which coarsen the polynomial degree down to a *degree-1 level* and
differ in their smoothers. An incomplete factorization smooths where Gauss–Seidel cannot, and is
called sparse, medium or dense by how much fill-in it keeps. B-*splines* on a background grid are a
further coarse space for nearly incompressible or fibrous solids. In those, linear elements lock, so
the degree-1 level cannot correct the smooth errors.

The set-up tries the *candidates* in `DISPLACEMENT_CANDIDATES` in turn. The number in each is its
limit on the *steps* of its *trial*: the GMRES iterations that reduce a random error to 1% in the
4-norm. The `bulk_steps` do so in the 2-norm, which a few slowly converging local modes hardly
affect.
"""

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

# On cells of good shape, a cycle with one sweep reduces the error's 2-norm to 1% within this many
# steps. If it needs more, a second sweep saves time.
_ONE_SWEEP_STEPS = 3.5


def algebraic(block: Displacement, solvers: InnerSolvers) -> BlockSolver:
    """Return algebraic multigrid on the whole block, or the PC that the user has named."""
    matrix, free = block.blocks.elasticity(solvers.scope), block.blocks.free_displacements
    return algebraic_solver("displacement_", matrix, free, block.motions[0], block.points, solvers)


def with_gauss_seidel(block: Displacement, solvers: InnerSolvers) -> BlockSolver:
    """Return p-multigrid with Gauss–Seidel smoothing. Its trial adds a second sweep if needed."""
    if not block.levels:
        return algebraic(block, solvers)
    matrices, _, coarse = block.hierarchy(solvers)
    sweeps = [solvers.choices.get("sweeps", 1)] + [1] * len(matrices)
    levels = list(zip(matrices, block.levels, sweeps, strict=False))
    cycle = v_cycle(levels, coarse, "around a degree-1 level", solvers.scope)
    operator = block.operator_for_ksp(solvers)
    ksp = solvers.make("displacement_", operator, {}, prepare=partial(use_context, cycle))
    solver = BlockSolver.of(ksp, solvers)

    def trial(max_steps: int) -> Convergence:
        short_trial = int(_ONE_SWEEP_STEPS + 1)
        first = block.trial(solver, short_trial)
        if first.bulk_steps <= _ONE_SWEEP_STEPS and first.steps <= max_steps:
            return first
        cycle.sweeps = solvers.choices["sweeps"] = 2
        # A second sweep never adds steps, and saves at most about a third of them. The trial is
        # repeated only if it was cut short and the cycle may still be within `max_steps`.
        could_pass = short_trial < first.steps <= 1.5 * max_steps
        return block.trial(solver, max_steps) if could_pass else first

    return replace(solver, trial=trial)


def _with_incomplete_factor(
    dropping: Dropping, block: Displacement, solvers: InnerSolvers, with_splines: bool = False
) -> BlockSolver | None:
    """Return p-multigrid with an incomplete factorization as the smoother of each level.

    If `with_splines` is true, the finest level applies a correction in the span of the splines
    before and after its coarse correction.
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
    return BlockSolver.of(ksp, solvers)


def _spline_correction(block: Displacement, solvers: InnerSolvers) -> list[Operator]:
    """Return the splines' coarse correction in a list, which is empty without coordinates."""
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

    return BlockSolver.of(solvers.make("displacement_", matrices[0], {}, prepare=prepare), solvers)


DISPLACEMENT_CANDIDATES = [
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
