"""The solvers for blocks that are one symmetric matrix: the fluxes' mass and the long waves."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np
from petsc4py import PETSc

from .._petsc import Scope, diagonal, mpi, multiply
from .._solvers import (
    CHOLESKY,
    DENSE,
    SPARSE,
    BlockSolver,
    Candidate,
    Convergence,
    Defaults,
    InnerSolvers,
    Points,
    Selected,
    Smoothing,
    accounted,
    boomeramg,
    by_options,
    estimate_convergence,
    if_small,
    is_large,
    nodal_hierarchy,
    nodal_multigrid,
    select,
)

SSOR = {"pc_type": "sor", "pc_sor_its": 2}

# B D Bᵀ has a wide stencil. Where GAMG stands in, a threshold would leave it nearly dense levels.
_UNFILTERED = {"pc_gamg_threshold": -1}
_ONE_SWEEP = _UNFILTERED | boomeramg(
    strong_threshold=0.5,
    relax_type_down="l1-Gauss-Seidel",
    relax_type_up="backward-l1-Gauss-Seidel",
)


@dataclass(frozen=True)
class SingleMatrix:
    """A symmetric matrix as a `Block`."""

    name: str
    matrix: PETSc.Mat
    prefix: str
    """The prefix of its KSP, after `mpet_`."""
    shared_prefix: str | None
    """For one of several modes, the prefix whose options hold for all of them."""
    points: Points
    shared: InnerSolvers
    """Owns the cycle that several candidates use."""

    @property
    def size(self) -> int:
        return self.matrix.getSize()[0]

    def is_tuned(self, solvers: InnerSolvers) -> bool:
        return any(map(solvers.options.tune_pc, filter(None, (self.prefix, self.shared_prefix))))

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        ksp = solvers.make(self.prefix, self.matrix, options, self.shared_prefix)
        return BlockSolver(solvers.inverse(ksp), ksp)

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        matrix, sizes = self.matrix, np.abs(diagonal(self.matrix)) ** -0.5
        return estimate_convergence(
            lambda error: solver.operator(multiply(matrix, error)),
            sizes,
            mpi(matrix),
            None,
            max_steps,
        )

    def boomeramg(self, solvers: InnerSolvers) -> BlockSolver:
        """Return one cycle, and count its KSPs among those of a candidate's `solvers`."""
        ksp = self._boomeramg
        solvers.adopt(self.shared)
        return BlockSolver(solvers.inverse(ksp), ksp)

    @cached_property
    def _boomeramg(self) -> PETSc.KSP:
        """The large levels get the compiled sweeps."""
        if self.is_tuned(self.shared) or not is_large(self.matrix):
            return self.shared.make(self.prefix, self.matrix, _ONE_SWEEP, self.shared_prefix)
        given = self.prefix, self.matrix, diagonal(self.matrix) != 0
        with Scope() as scope:
            levels = nodal_hierarchy(*given, _ONE_SWEEP, self.shared, scope)
            return nodal_multigrid(*given, levels, _ONE_SWEEP, 1, self.shared)


def _smoothed_boomeramg(block: SingleMatrix, solvers: InnerSolvers) -> BlockSolver:
    """The entries of B D Bᵀ have both signs, so that Gauss–Seidel may smooth it poorly."""
    smoother = Smoothing(SPARSE, block.points).smoother(block.matrix, solvers.scope)
    return BlockSolver(smoother.around(block.boomeramg(solvers).operator))


def _incomplete(block: SingleMatrix, solvers: InnerSolvers) -> BlockSolver:
    return BlockSolver(
        Smoothing(DENSE, block.points).smoother(block.matrix, solvers.scope).around()
    )


# More than three steps would show in the outer count.
FLUXES = [
    Candidate("SSOR", 3, by_options(SSOR)),
    Candidate("dense incomplete factor", 3, _incomplete),
]

# Three steps add about a tenth to the iterations that an exact solve gives.
LONG_WAVES = [
    Candidate("BoomerAMG", 3, SingleMatrix.boomeramg),
    Candidate("BoomerAMG and a sparse incomplete factor", 3, _smoothed_boomeramg),
    Candidate("Cholesky for a small block", inf, if_small(by_options(CHOLESKY))),
]


def solver_for_matrix(
    name: str,
    prefix: str,
    matrix: PETSc.Mat,
    candidates: list[Candidate],
    solvers: InnerSolvers,
    points: Points = lambda: None,
    mode: int | None = None,
) -> Selected:
    """Select a solver for a symmetric matrix, whose KSP has the prefix `mpet_` + prefix.

    If the user has set options under that prefix, they adjust the first candidate.
    One of several matrices adds its `mode` to the prefix.
    """
    block = SingleMatrix(name, matrix, prefix, None, points, solvers.branch())
    if mode is not None:
        block = replace(
            block, name=f"{name} of mode {mode}", prefix=f"{prefix}{mode}_", shared_prefix=prefix
        )
    if block.is_tuned(solvers):
        candidates = [candidates[0]._replace(name=solvers.described(prefix, candidates[0].name))]
    return accounted(block.name, lambda: select(block, candidates, solvers), solvers)
