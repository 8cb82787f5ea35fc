"""The candidate solvers for the two blocks that are each a single symmetric matrix.

- The *fluxes'* block is the mass matrix of the Darcy fluxes.
- The *long waves'* block is the Laplacian-like matrix S + B D Bᵀ, which approximates the pressures'
  Schur complement for slowly varying pressures (see `schur/long_waves.py`). S is the pressure
  block, B is the divergence, and D is diagonal. The block may be restricted to one *mode*, a fixed
  combination of the fluid networks.

The set-up tries the *candidates* of a list in turn. The number in each is its limit on the *steps*:
the GMRES iterations with that solver that reduce a random error to 1%.
"""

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

# B D Bᵀ has a wide stencil. If GAMG replaces BoomerAMG, in a PETSc without hypre, a threshold would
# make its coarse levels nearly dense.
_UNFILTERED = {"pc_gamg_threshold": -1}
_ONE_SWEEP = _UNFILTERED | boomeramg(
    strong_threshold=0.5,
    relax_type_down="l1-Gauss-Seidel",
    relax_type_up="backward-l1-Gauss-Seidel",
)


@dataclass(frozen=True)
class SingleMatrix:
    """A symmetric matrix, with the `Block` interface that `select` needs."""

    name: str
    matrix: PETSc.Mat
    prefix: str
    """The prefix of its KSP, after `mpet_`."""
    shared_prefix: str | None
    """If the matrix is one of several modes, the prefix whose options apply to all modes."""
    points: Points
    shared: InnerSolvers
    """Owns the BoomerAMG cycle, which several candidates use."""

    @property
    def size(self) -> int:
        return self.matrix.getSize()[0]

    def is_tuned(self, solvers: InnerSolvers) -> bool:
        """Return whether the user has set an option of this block's PC."""
        return any(map(solvers.options.tune_pc, filter(None, (self.prefix, self.shared_prefix))))

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        ksp = solvers.make(self.prefix, self.matrix, options, self.shared_prefix)
        return BlockSolver.of(ksp, solvers)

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
        """Return one BoomerAMG cycle, which is built once for all candidates."""
        return BlockSolver.of(solvers.borrow(self._boomeramg, self.shared), solvers)

    @cached_property
    def _boomeramg(self) -> PETSc.KSP:
        """The cycle, with our compiled sweeps on its large levels unless the user set options."""
        if self.is_tuned(self.shared) or not is_large(self.matrix):
            return self.shared.make(self.prefix, self.matrix, _ONE_SWEEP, self.shared_prefix)
        arguments = self.prefix, self.matrix, diagonal(self.matrix) != 0
        with Scope() as scope:
            levels = nodal_hierarchy(*arguments, _ONE_SWEEP, self.shared, scope)
            return nodal_multigrid(*arguments, levels, _ONE_SWEEP, 1, self.shared)


def _smoothed_boomeramg(block: SingleMatrix, solvers: InnerSolvers) -> BlockSolver:
    """Return the BoomerAMG cycle between two smoothing steps with an incomplete factorization.

    The off-diagonal entries of B D Bᵀ have both signs, so Gauss–Seidel alone may smooth poorly.
    """
    smoother = Smoothing(SPARSE, block.points).smoother(block.matrix, solvers.scope)
    return BlockSolver(smoother.around(block.boomeramg(solvers).operator))


def _dense_incomplete_factor(block: SingleMatrix, solvers: InnerSolvers) -> BlockSolver:
    return BlockSolver(
        Smoothing(DENSE, block.points).smoother(block.matrix, solvers.scope).around()
    )


# A solver that needs more than three steps would add to the outer iterations.
FLUX_CANDIDATES = [
    Candidate("SSOR", 3, by_options(SSOR)),
    Candidate("dense incomplete factor", 3, _dense_incomplete_factor),
]

# With three steps, the outer solve takes about 10% more iterations than with an exact solver.
LONG_WAVE_CANDIDATES = [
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
    """Select a solver for a symmetric matrix. Its KSP has the prefix `mpet_` + prefix.

    If the user has set PC options under that prefix, they adjust the first candidate, and no other
    is tried. If the matrix is one of several modes, the number `mode` is appended to the prefix.
    """
    block = SingleMatrix(name, matrix, prefix, None, points, solvers.branch())
    if mode is not None:
        block = replace(
            block, name=f"{name} of mode {mode}", prefix=f"{prefix}{mode}_", shared_prefix=prefix
        )
    if block.is_tuned(solvers):
        candidates = [candidates[0]._replace(name=solvers.described(prefix, candidates[0].name))]
    return accounted(block.name, lambda: select(block, candidates, solvers), solvers)
