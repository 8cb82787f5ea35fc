"""The solvers for blocks that are one symmetric matrix: the fluxes' mass and the long waves."""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf

import numpy as np
from petsc4py import PETSc

from .._petsc import diagonal, has_package, mpi, multiply
from .._report import FactorFailed
from .._solvers import (
    CHOLESKY,
    BlockSolver,
    Candidate,
    Convergence,
    Defaults,
    InnerSolvers,
    Selected,
    accounted,
    boomeramg,
    by_options,
    estimate_convergence,
    is_large,
    limit_at,
    nodal_multigrid,
    select,
)

SSOR = {"pc_type": "sor", "pc_sor_its": 2}

# CHOLMOD solves with a small factor in half of MUMPS's time.
_CHOLMOD = CHOLESKY | {"pc_factor_mat_solver_type": "cholmod"}

# B D Bᵀ has a wide stencil. Where GAMG stands in, a threshold would leave it nearly dense levels.
_UNFILTERED = {"pc_gamg_threshold": -1}
_ONE_SWEEP = _UNFILTERED | boomeramg(
    strong_threshold=0.5,
    relax_type_down="l1-Gauss-Seidel",
    relax_type_up="backward-l1-Gauss-Seidel",
)
# The entries of B D Bᵀ have both signs, so that one sweep may smooth poorly.
_THREE_SWEEPS = _UNFILTERED | boomeramg(grid_sweeps_all=3)


@dataclass(frozen=True)
class SingleMatrix:
    """A symmetric matrix as a `Block`."""

    name: str
    matrix: PETSc.Mat
    prefix: str
    """The prefix of its KSP, after `mpet_`."""
    shared_prefix: str | None
    """For one of several modes, the prefix whose options hold for all of them."""

    @property
    def size(self) -> int:
        return self.matrix.getSize()[0]

    def is_tuned(self, solvers: InnerSolvers) -> bool:
        return any(map(solvers.options.tune_pc, filter(None, (self.prefix, self.shared_prefix))))

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        ksp = solvers.make(self.prefix, self.matrix, options, self.shared_prefix)
        return BlockSolver(solvers.inverse(ksp), ksp)

    def trial(self, solver: BlockSolver) -> Convergence:
        matrix, sizes = self.matrix, np.abs(diagonal(self.matrix)) ** -0.5
        return estimate_convergence(
            lambda error: solver.operator(multiply(matrix, error)), sizes, mpi(matrix)
        )


def _cholesky(block: SingleMatrix, solvers: InnerSolvers) -> BlockSolver:
    may_use_cholmod = block.matrix.comm.size == 1 and has_package("cholmod")
    if may_use_cholmod and not solvers.options.given and (diagonal(block.matrix) > 0).all():
        # Unlike MUMPS, CHOLMOD refuses a matrix with a negative pivot.
        with suppress(PETSc.Error, FactorFailed):
            return replace(block.solver_from(_CHOLMOD, solvers), is_direct=True)
    return replace(block.solver_from(CHOLESKY, solvers), is_direct=True)


def _boomeramg(block: SingleMatrix, solvers: InnerSolvers) -> BlockSolver:
    """Return one cycle, with the compiled sweeps on the large levels."""
    if block.is_tuned(solvers) or not is_large(block.matrix):
        return block.solver_from(_ONE_SWEEP, solvers)
    free = diagonal(block.matrix) != 0
    ksp = nodal_multigrid(block.prefix, block.matrix, free, _ONE_SWEEP, 1, solvers)
    return BlockSolver(solvers.inverse(ksp), ksp)


# More than three steps would show in the outer count.
FLUXES = [
    Candidate("SSOR", (3, 3, 3), by_options(SSOR)),
    Candidate("ICC", (None, 3, 3), by_options({"pc_type": "bjacobi", "sub_pc_type": "icc"})),
    Candidate("Cholesky", (inf, inf, None), _cholesky),
]

# Four steps add about a tenth to the iterations that Cholesky gives.
LONG_WAVES = [
    Candidate("BoomerAMG", (4, 4, 4), _boomeramg),
    Candidate("Cholesky", (inf, None, None), _cholesky),
    Candidate("BoomerAMG with three sweeps", (None, inf, inf), by_options(_THREE_SWEEPS)),
]


def solver_for_matrix(
    name: str,
    prefix: str,
    matrix: PETSc.Mat,
    candidates: list[Candidate],
    solvers: InnerSolvers,
    tuned: int = 0,
    mode: int | None = None,
) -> Selected:
    """Select a solver for a symmetric matrix, whose KSP has the prefix `mpet_` + prefix.

    If the user has set options under that prefix, they adjust the candidate with the index `tuned`
    among those for this size. One of several matrices adds its `mode` to the prefix.
    """
    block = SingleMatrix(name, matrix, prefix, None)
    if mode is not None:
        block = SingleMatrix(f"{name} of mode {mode}", matrix, f"{prefix}{mode}_", prefix)
    if block.is_tuned(solvers):
        sizes = block.size, solvers.factor_sizes
        chosen = [x for x in candidates if limit_at(x.limits, *sizes) is not None][tuned]
        candidates = [chosen._replace(name=solvers.described(prefix, chosen.name))]
    return accounted(block.name, lambda: select(block, candidates, solvers), solvers)
