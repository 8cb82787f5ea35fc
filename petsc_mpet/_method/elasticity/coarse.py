"""The solver for elasticity of degree 1: BoomerAMG, with whatever it is measured to need.

An incomplete factor smooths where the cells are poorly shaped or the material is anisotropic. Local
motions supply the rotations of beams, plates and stiff inclusions, which BoomerAMG's interpolation
cannot reproduce.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    ROUNDING,
    Scope,
    allreduce,
    any_rank,
    diagonal,
    extremes,
    mpi,
    multiply,
    null_space,
    orthonormal,
)
from ..._solvers import (
    CHOLESKY,
    MEDIUM,
    BlockSolver,
    Candidate,
    Convergence,
    Defaults,
    InnerSolvers,
    Operator,
    Points,
    Smoother,
    Smoothing,
    as_operator,
    boomeramg,
    by_options,
    estimate_convergence,
    if_factorable,
    is_large,
    local_motions,
    nodal_hierarchy,
    nodal_multigrid,
    select,
    shift,
)

# A spread of the diagonal beyond this comes from the material, not from the cells' shapes.
_CONTRAST = 100

# Fewer steps of Arnoldi's method can give a small eigenvalue by chance.
_FEWEST_STEPS = 4

# A new Arnoldi vector this short adds only rounding.
_INVARIANT = 1e-6

_BY_COMPONENTS = boomeramg(strong_threshold=0.5)

# On flat cells a lower threshold takes diagonal neighbours for strong ones.
_FOR_FLAT_CELLS = boomeramg(strong_threshold=0.7)

# With one interpolation for all components, four weights a row lose too much of the rotations.
_BY_NODES = boomeramg(P_max=6)


@dataclass(frozen=True)
class ElasticMatrix:
    """The degree-1 level as a `Block`, or the displacement's block if it has no such level."""

    prefix: str
    matrix: PETSc.Mat
    free: NDArray
    motions: NDArray
    """The rigid motions as orthonormal rows, the translations first."""
    points: Points
    shared: InnerSolvers
    """Owns the cycle and the smoother that several candidates use."""
    temporary: Scope
    """Owns BoomerAMG's levels, which are needed only while the candidates are built."""

    name = "degree-1 level"

    @property
    def size(self) -> int:
        return self.matrix.getSize()[0]

    @property
    def rotation(self) -> NDArray:
        return self.motions[self.matrix.getBlockSize() :].sum(axis=0)

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        ksp = solvers.make(self.prefix, self.matrix, options)
        return BlockSolver(solvers.inverse(ksp), ksp)

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        """Return the larger of the steps on a random error and 1 over the least eigenvalue."""
        with Scope() as scope:
            preconditioned = solver.operator @ as_operator(self.matrix, scope)
            least = _lowest_eigenvalue(preconditioned, self.matrix, self.rotation, 1 / max_steps)
            if (steps := 1 / max(least, ROUNDING)) > max_steps:
                return Convergence(steps)
            sizes, comm = 1.0 * self.free, mpi(self.matrix)
            random = estimate_convergence(preconditioned, sizes, comm, self.motions, max_steps)
        return Convergence(max(steps, random.steps))

    def by_nodes(self, solvers: InnerSolvers) -> BlockSolver:
        """Return BoomerAMG by nodes, and count its KSPs among those of a candidate's `solvers`."""
        ksp = self._by_nodes
        solvers.adopt(self.shared)
        return BlockSolver(solvers.inverse(ksp), ksp)

    @cached_property
    def _by_nodes(self) -> PETSc.KSP:
        """On a small matrix, BoomerAMG by components is as fast."""
        if self.matrix.getBlockSize() == 1 or not is_large(self.matrix):
            return self.shared.make(self.prefix, self.matrix, _BY_COMPONENTS)
        given = self.prefix, self.matrix, self.free, self.nodal_levels
        return nodal_multigrid(*given, _BY_NODES, 2, self.shared)

    @cached_property
    def nodal_levels(self) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
        given = self.prefix, self.matrix, self.free
        return nodal_hierarchy(*given, _BY_NODES, self.shared, self.temporary)

    @cached_property
    def smoother(self) -> Smoother:
        return Smoothing(MEDIUM, self.points).smoother(self.matrix, self.shared.scope)


def _smoothed(block: ElasticMatrix, solvers: InnerSolvers) -> BlockSolver:
    return BlockSolver(block.smoother.around(block.by_nodes(solvers).operator))


def _with_local_motions(block: ElasticMatrix, solvers: InnerSolvers) -> BlockSolver | None:
    if block.matrix.getBlockSize() == 1 or not block.nodal_levels:
        return None
    interpolations = [nodal for nodal, _ in block.nodal_levels]
    motions = local_motions(block.prefix, block.matrix, block.motions, interpolations, solvers)
    return BlockSolver(block.smoother.around(block.by_nodes(solvers).operator, motions))


def _by_components(block: ElasticMatrix, solvers: InnerSolvers) -> BlockSolver:
    """On flat cells, each component needs its own interpolation."""
    return BlockSolver(block.smoother.around(block.solver_from(_FOR_FLAT_CELLS, solvers).operator))


DEGREE_1_LEVEL = [
    Candidate("BoomerAMG by nodes", 5, ElasticMatrix.by_nodes),
    Candidate("smoothed BoomerAMG by nodes", 5, _smoothed),
    Candidate("smoothed BoomerAMG with local motions", 5, _with_local_motions),
    Candidate("smoothed BoomerAMG by components", 5, _by_components),
    Candidate("Cholesky", inf, if_factorable(by_options(CHOLESKY))),
]


def algebraic_solver(
    prefix: str,
    matrix: PETSc.Mat,
    free: NDArray,
    motions: NDArray,
    points: Points,
    solvers: InnerSolvers,
) -> BlockSolver:
    """Select a solver whose KSP has the prefix `mpet_` + prefix."""
    motions = attach(motions, matrix, solvers.scope)
    with Scope() as temporary:
        block = ElasticMatrix(prefix, matrix, free, motions, points, solvers.branch(), temporary)
        if solvers.options.tune_pc(prefix) or not any_rank(mpi(matrix), block.rotation):
            return block.solver_from(_BY_COMPONENTS, solvers)
        return select(block, DEGREE_1_LEVEL, solvers).solver


def attach(motions: NDArray, matrix: PETSc.Mat, scope: Scope) -> NDArray:
    """Give the matrix these rows as its near-null space, and return them made orthonormal.

    If some combination of them has no energy, the matrix is shifted to be definite.
    """
    comm, entries = mpi(matrix), diagonal(matrix)
    if len(motions := orthonormal(comm, motions)):
        matrix.setNearNullSpace(null_space(comm, motions, scope))
        stiffness = allreduce(comm, motions @ np.transpose([multiply(matrix, x) for x in motions]))
        size = allreduce(comm, (motions * entries) @ motions.T)
        if scipy.linalg.eigvalsh(stiffness, size)[0] < ROUNDING:
            shift(matrix)
    return motions


def _lowest_eigenvalue(
    preconditioned: Operator, matrix: PETSc.Mat, start: NDArray, too_low: float
) -> float:
    """Estimate the least eigenvalue of the preconditioned matrix, by Arnoldi's method.

    A random error has too little of the rotations to show that eigenvalue. Lanczos' method would
    weigh modes by their energy, and so overlook those that are sought. The search ends early at a
    value that is `too_low`.
    """
    comm = mpi(matrix)
    softest, stiffest = extremes(comm, diagonal(matrix)[start != 0])
    # A small stiff inclusion is a small part of the start, and takes longer to show.
    steps = 20 if stiffest > _CONTRAST * softest else _FEWEST_STEPS
    basis = [start / np.sqrt(allreduce(comm, start @ start))]
    hessenberg = np.zeros((steps + 1, steps))
    for k in range(steps):
        image = preconditioned(basis[k])
        if any_rank(comm, ~np.isfinite(image)):
            return 0
        hessenberg[: k + 1, k] = allreduce(comm, np.array(basis) @ image)
        image -= hessenberg[: k + 1, k] @ np.array(basis)
        hessenberg[k + 1, k] = np.sqrt(allreduce(comm, image @ image))
        least = np.abs(np.linalg.eigvals(hessenberg[: k + 1, : k + 1])).min()
        if hessenberg[k + 1, k] < _INVARIANT or (least < too_low and k >= _FEWEST_STEPS - 1):
            break
        basis.append(image / hessenberg[k + 1, k])
    return least
