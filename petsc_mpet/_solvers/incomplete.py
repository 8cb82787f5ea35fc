"""Incomplete factorizations as smoothers, for blocks on which Gauss–Seidel is too weak.

Gauss–Seidel smooths poorly where one direction is much stiffer than the others: in flat cells and
slivers, at a boundary condition imposed by a penalty, along fibres, and for volume changes when
λ ≫ μ. A threshold factorization keeps the strong couplings whatever their cause, so it handles all
of these cases.

Under MPI, the smoother is a multiplicative Schwarz method in two stages. First each rank solves in
the interior of its subdomain. Then it solves on its *seam*, a few layers of nodes on both sides of
the interface with its neighbours. The interiors are not coupled to each other. The seams may
overlap, so only their solves need the damping of an additive Schwarz method.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import Dropping, IncompleteFactor
from .._petsc import (
    Scope,
    Symmetric,
    allreduce,
    any_rank,
    diagonal,
    matmul,
    mpi,
    random_vector,
    restriction_matrix,
    to_rows,
)
from .._report import FactorFailed, OutOfMemory
from .composite import in_turn
from .operators import Operator, as_operator, scaling
from .subdomains import Points, subdomain_of

SPARSE = Dropping(keep=3e-2, update=3e-3, max_fill=3, max_updates=8)
"""Enough for slivers, graded cells and penalties. The factor is about as large as the matrix."""
MEDIUM = Dropping(keep=3e-3, update=1e-4, max_fill=5, max_updates=16)
"""For stiffnesses that differ between directions by a few orders of magnitude."""
DENSE = Dropping(keep=1e-5, update=1e-10, max_fill=7, max_updates=32)
"""For any anisotropy. Unless the cells are flat, the limits on fill decide what is dropped."""

# A smoother S converges only if the eigenvalues of SA are below 2. S is damped to a smaller value,
# because the largest eigenvalue is only estimated.
_LARGEST_EIGENVALUE = 1.5
_ARNOLDI_STEPS = 5
# Arnoldi's method has found an invariant subspace if xᵀAx is below this for its next vector x.
_INVARIANT = 1e-12


@dataclass(frozen=True)
class Smoother:
    """A pre-smoother and a post-smoother for A. Each converges as a stationary iteration."""

    A: Operator
    before: Operator
    after: Operator
    """The post-smoother, which applies the Schwarz stages of `before` in reverse order."""

    def around(self, *corrections: Operator) -> Operator:
        """Return the multiplicative cycle that has the corrections between the two smoothers.

        For corrections C₁, C₂ and C₃, the order is `before`, C₁, C₂, C₃, C₂, C₁, `after`.
        """
        return in_turn([self.before, *corrections, *corrections[-2::-1], self.after], self.A)


@dataclass(frozen=True)
class Smoothing:
    """The settings from which an incomplete-factorization `Smoother` is built for a matrix."""

    dropping: Dropping
    points: Points
    """The positions of the block's nodes, from which the subdomains are chosen under MPI."""
    is_symmetric: bool = True

    def at(self, nodes: NDArray) -> "Smoothing":
        """Return these settings for the submatrix that has only these nodes."""
        return replace(self, points=lambda: None if (x := self.points()) is None else x[nodes])

    def smoother(self, matrix: PETSc.Mat | Symmetric, scope: Scope) -> Smoother:
        """Factor the matrix and return its smoother. The caller may then destroy a `PETSc.Mat`."""
        source = matrix
        if self.is_symmetric and isinstance(matrix, PETSc.Mat):
            source = _compact(matrix, scope)
        if isinstance(source, Symmetric):
            comm, A = source.between.comm, Operator(source.multiply, source.multiply)
        else:
            comm, A = mpi(source), as_operator(scope.own(source.copy()), scope)
        if comm.size == 1:
            S = on_all_ranks(comm, partial(self._local_solver, source))
            return Smoother(A, S, S)
        with Scope() as temporary:
            if isinstance(matrix, Symmetric):
                matrix = temporary.own(matrix.assembled())
            return Smoother(A, *self._in_two_stages(matrix, scope))

    def _in_two_stages(self, matrix: PETSc.Mat, scope: Scope) -> tuple[Operator, Operator]:
        """Return the pre-smoother (interiors, then seams) and the post-smoother (the reverse)."""
        comm, size = mpi(matrix), matrix.getLocalSize()[0]

        def on(rows: NDArray, temporary: Scope) -> tuple[PETSc.Mat, Operator]:
            wanted = temporary.own(PETSc.IS().createGeneral(rows, comm=PETSc.COMM_SELF))
            local = temporary.own(matrix.createSubMatrices(wanted)[0])
            local.setBlockSize(matrix.getBlockSize())
            source = _compact(local, temporary) if self.is_symmetric else local
            solver = on_all_ranks(comm, partial(self._local_solver, source))
            return scope.own(restriction_matrix(comm, rows, size)), solver

        with Scope() as temporary:
            subdomain = subdomain_of(matrix, self.points())
            (inside, interior), (near, seam) = (on(rows, temporary) for rows in subdomain)
            R, Q = as_operator(near, scope), as_operator(inside, scope)
            RA = RAt = as_operator(scope.own(matmul(near, matrix)), scope)
            if not self.is_symmetric:
                transpose = temporary.own(matrix.transpose(PETSc.Mat()))
                RAt = as_operator(scope.own(matmul(near, transpose)), scope)
            seam = on_all_ranks(comm, partial(_damped, seam, RA @ R.T, R(diagonal(matrix)), comm))
        interior = Q.T @ interior @ Q
        before = (
            partial(_seam_last, interior, seam, R, RA),
            partial(_seam_first, interior.T, seam.T, R, RA),
        )
        after = (
            partial(_seam_first, interior, seam, R, RAt),
            partial(_seam_last, interior.T, seam.T, R, RAt),
        )
        return Operator(*before), Operator(*after)

    def _local_solver(self, matrix: PETSc.Mat | Symmetric) -> Operator:
        """Return the damped solve with the incomplete factor of a matrix on one rank."""
        if isinstance(matrix, Symmetric):
            triangle, A = matrix.triangle, Operator(matrix.multiply, matrix.multiply)
            factor = IncompleteFactor(triangle.lower, triangle.diagonal, self.dropping)
            entries = np.einsum("nii->ni", triangle.diagonal).ravel()
        else:
            rows = to_rows(matrix, copy=False)
            factor = IncompleteFactor.of_unsymmetric(rows, _block_width(matrix), self.dropping)
            A, entries = Operator(rows.dot, rows.T.dot), rows.diagonal()
        S = Operator(factor.solve, partial(factor.solve, transpose=True))
        return _damped(S, A, entries, MPI.COMM_SELF)


def _seam_last(
    interior: Operator, seam: Operator, R: Operator, RA: Operator, b: NDArray
) -> NDArray:
    """Solve in the interiors, then correct on the seams. R restricts to the seams; `RA` is R A."""
    x = interior(b)
    return x + R.T(seam(R(b) - RA(x)))


def _seam_first(
    interior: Operator, seam: Operator, R: Operator, RAt: Operator, b: NDArray
) -> NDArray:
    """Solve on the seams, then correct in the interiors. R is as above, and `RAt` is R Aᵀ."""
    y = seam(R(b))
    return R.T(y) + interior(b - RAt.T(y))


def _block_width(matrix: PETSc.Mat) -> int:
    return next(width for width in (3, 2, 1) if matrix.getBlockSize() % width == 0)


def _compact(matrix: PETSc.Mat, scope: Scope) -> Symmetric:
    every_row = np.ones(matrix.getLocalSize()[0], bool)
    return Symmetric.of(matrix, every_row, _block_width(matrix), scope)


def on_all_ranks(comm: MPI.Intracomm, factorize: Callable[[], Operator]) -> Operator:
    """Return the solver that `factorize` builds. If it fails on any rank, raise on all ranks."""
    failure = None
    try:
        solver = factorize()
    except (MemoryError, FloatingPointError) as error:
        failure = type(error)
    if any_rank(comm, failure is FloatingPointError):
        raise FactorFailed(
            "An incomplete factorization has failed, because the block is far from definite."
        )
    if any_rank(comm, failure is not None):
        raise OutOfMemory("for an incomplete factorization")
    return solver


def _damped(S: Operator, A: Operator, entries: NDArray, comm: MPI.Intracomm) -> Operator:
    """Return S, scaled down if needed so that SA has no eigenvalue above `_LARGEST_EIGENVALUE`.

    Large eigenvalues come from overlapping subdomains and from small pivots. The largest is
    estimated by Arnoldi's method in the A inner product. `entries` is the diagonal of A, which
    scales the random starting vector.
    """
    roots = np.sqrt(np.where(entries, np.abs(entries), np.inf))
    x = random_vector(comm, len(entries), "Arnoldi") / roots
    basis, forces, images = np.zeros((3, _ARNOLDI_STEPS, len(x)))
    for k in range(_ARNOLDI_STEPS):
        force = A(x)
        if not (energy := allreduce(comm, x @ force)) > (_INVARIANT if k else 0):
            break
        basis[k], forces[k] = x / np.sqrt(energy), force / np.sqrt(energy)
        images[k] = S(forces[k])
        x = images[k] - allreduce(comm, forces[: k + 1] @ images[k]) @ basis[: k + 1]
    gram, projected = (allreduce(comm, forces @ y.T) for y in (basis, images))
    if not np.isfinite(projected).all():
        raise FloatingPointError
    largest = np.abs(np.linalg.eigvals(np.linalg.pinv(gram) @ projected)).max()
    return S @ scaling(_LARGEST_EIGENVALUE / max(largest, _LARGEST_EIGENVALUE))
