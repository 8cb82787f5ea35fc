"""The solver for elasticity of degree 1: BoomerAMG, with the additions that it proves to need.

The matrix is the coarsest level of the displacement's p-multigrid, or the whole displacement block
if there is no coarser level. The *candidate* solvers in `DEGREE_1_LEVEL_CANDIDATES` are tried in
turn. The number in each is its limit on the *steps*: the GMRES iterations that reduce a random
error to 1%.

- BoomerAMG *by nodes* coarsens a scalar graph of the nodes, and interpolates all components alike.
- BoomerAMG *by components* takes the whole matrix, and interpolates each component separately.
- *Smoothed* means between two applications of an incomplete factorization, which helps where the
  cells are poorly shaped or the material is anisotropic.
- *Local motions* are a further coarse space of rigid motions times a partition of unity. They
  supply the rotations of beams, plates and stiff inclusions, which BoomerAMG's interpolation cannot
  reproduce.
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

# If the diagonal entries vary by more than this factor, the cause is the material and not the
# cells' shapes.
_MATERIAL_CONTRAST = 100

# With fewer iterations, Arnoldi's method can give a small eigenvalue by chance.
_MIN_ARNOLDI_STEPS = 4

# A new Arnoldi vector with a smaller norm than this is only rounding error.
_BREAKDOWN = 1e-6

_BY_COMPONENTS = boomeramg(strong_threshold=0.5)

# On flat cells, a lower threshold would count diagonal neighbours as strongly coupled.
_FOR_FLAT_CELLS = boomeramg(strong_threshold=0.7)

# With one interpolation for all components, our usual four weights in a row approximate the
# rotations too poorly.
_BY_NODES = boomeramg(P_max=6)


@dataclass(frozen=True)
class ElasticMatrix:
    """An elasticity matrix of degree 1, with the `Block` interface that `select` needs."""

    prefix: str
    matrix: PETSc.Mat
    free: NDArray
    """A mask of the rows that are not Dirichlet conditions."""
    motions: NDArray
    """The rigid motions as orthonormal rows, the translations first."""
    points: Points
    shared: InnerSolvers
    """Owns the cycle and the smoother that several candidates use."""
    temporary: Scope
    """Owns BoomerAMG's level matrices, which are needed only while the candidates are built."""

    name = "degree-1 level"

    @property
    def size(self) -> int:
        return self.matrix.getSize()[0]

    @property
    def rotation(self) -> NDArray:
        """The sum of the rotations, which is zero if they are not known."""
        return self.motions[self.matrix.getBlockSize() :].sum(axis=0)

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        return BlockSolver.of(solvers.make(self.prefix, self.matrix, options), solvers)

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        """Return the steps on a random error, or 1/θ if that is larger.

        θ is the smallest eigenvalue of the preconditioned matrix that is found from a rotation.
        """
        with Scope() as scope:
            preconditioned = solver.operator @ as_operator(self.matrix, scope)
            least = _lowest_eigenvalue(preconditioned, self.matrix, self.rotation, 1 / max_steps)
            if (steps := 1 / max(least, ROUNDING)) > max_steps:
                return Convergence(steps)
            sizes, comm = 1.0 * self.free, mpi(self.matrix)
            random = estimate_convergence(preconditioned, sizes, comm, self.motions, max_steps)
        return Convergence(max(steps, random.steps))

    def by_nodes(self, solvers: InnerSolvers) -> BlockSolver:
        """Return BoomerAMG by nodes, which is built once for all candidates."""
        return BlockSolver.of(solvers.borrow(self._by_nodes, self.shared), solvers)

    @cached_property
    def _by_nodes(self) -> PETSc.KSP:
        """The cycle by nodes. A small matrix gets the cycle by components, which is as fast."""
        if self.matrix.getBlockSize() == 1 or not is_large(self.matrix):
            return self.shared.make(self.prefix, self.matrix, _BY_COMPONENTS)
        arguments = self.prefix, self.matrix, self.free, self.nodal_levels
        return nodal_multigrid(*arguments, _BY_NODES, 2, self.shared)

    @cached_property
    def nodal_levels(self) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
        arguments = self.prefix, self.matrix, self.free
        return nodal_hierarchy(*arguments, _BY_NODES, self.shared, self.temporary)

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
    """Return smoothed BoomerAMG by components, which flat cells need."""
    return BlockSolver(block.smoother.around(block.solver_from(_FOR_FLAT_CELLS, solvers).operator))


DEGREE_1_LEVEL_CANDIDATES = [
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
    """Select a solver for the matrix. Its KSP has the prefix `mpet_` + prefix.

    If the user has set options of that PC, or the rotations are not known, the solver is BoomerAMG
    by components as adjusted by those options, and nothing is measured.
    """
    motions = attach(motions, matrix, solvers.scope)
    with Scope() as temporary:
        block = ElasticMatrix(prefix, matrix, free, motions, points, solvers.branch(), temporary)
        if solvers.options.tune_pc(prefix) or not any_rank(mpi(matrix), block.rotation):
            return block.solver_from(_BY_COMPONENTS, solvers)
        return select(block, DEGREE_1_LEVEL_CANDIDATES, solvers).solver


def attach(motions: NDArray, matrix: PETSc.Mat, scope: Scope) -> NDArray:
    """Set the rows of `motions` as the matrix's near-null space, and return them orthonormalized.

    If some combination of them has no energy, as in a floating body, the matrix's diagonal is
    increased slightly in place to make it definite.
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
    """Estimate the smallest eigenvalue of the preconditioned matrix, by Arnoldi's method.

    `start` should be a rotation, because a random error contains too little of the rotations to
    reveal that eigenvalue. Lanczos' method would weigh the modes by their energy, and so overlook
    the low-energy modes that are sought. The iteration stops early at an estimate below `too_low`.
    """
    comm = mpi(matrix)
    softest, stiffest = extremes(comm, diagonal(matrix)[start != 0])
    # A small stiff inclusion is a small part of the start vector, and takes more iterations to
    # find.
    steps = 20 if stiffest > _MATERIAL_CONTRAST * softest else _MIN_ARNOLDI_STEPS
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
        if hessenberg[k + 1, k] < _BREAKDOWN or (least < too_low and k >= _MIN_ARNOLDI_STEPS - 1):
            break
        basis.append(image / hessenberg[k + 1, k])
    return least
