"""Incomplete factorizations as smoothers, for blocks on which Gauss–Seidel is too weak.

Gauss–Seidel cannot smooth where one direction is much stiffer than the others: in flat cells and
slivers, at a wall held by a penalty, along fibres, and in dilation when λ ≫ μ. A threshold
factorization keeps the strong couplings whatever their cause, so it serves all of these.

Under MPI each rank factors an overlapping subdomain, and the results are added (additive Schwarz).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import Dropping, IncompleteFactor, SymmetricBSR
from .._petsc import (
    Scope,
    Symmetric,
    allreduce,
    any_rank,
    diagonal,
    mpi,
    random_vector,
    restriction_matrix,
    to_rows,
    within_rank,
)
from .._report import FactorFailed, OutOfMemory
from .composite import subspace_correction
from .operators import IDENTITY, Operator, as_operator, scaling
from .subdomains import Points, subdomain_of

SPARSE = Dropping(keep=3e-2, update=3e-3, max_fill=3, max_updates=8)
"""Enough for slivers, graded cells and penalties. The factor is about as large as the matrix."""
MEDIUM = Dropping(keep=3e-3, update=1e-4, max_fill=5, max_updates=16)
DENSE = Dropping(keep=1e-5, update=1e-10, max_fill=7, max_updates=32)
"""For contrasts of many decades between directions."""

# A smoother S must keep the eigenvalues of SA below 2. This leaves room for an estimate's error.
_LARGEST_EIGENVALUE = 1.5
_ARNOLDI_STEPS = 5


@dataclass(frozen=True)
class Smoother:
    """An approximate inverse S with which the iteration x += S(b − Ax) converges."""

    S: Operator
    A: Operator

    def around(self, *corrections: Operator) -> Operator:
        """Return the solver that smooths, applies the corrections in turn and back, and smooths."""
        return subspace_correction([(IDENTITY, x) for x in (self.S, *corrections)], self.A)


@dataclass(frozen=True)
class Smoothing:
    """How to smooth a block by an incomplete factor."""

    dropping: Dropping
    points: Points
    """The positions of the block's nodes, from which the subdomains are chosen under MPI."""
    is_symmetric: bool = True

    def at(self, nodes: NDArray) -> "Smoothing":
        """Return the same for the block of these nodes."""
        return replace(self, points=lambda: None if (x := self.points()) is None else x[nodes])

    def smoother(self, matrix: PETSc.Mat | Symmetric, scope: Scope) -> Smoother:
        """Factor the matrix. The smoother needs no PETSc matrix of the caller's to stay alive."""
        if isinstance(matrix, Symmetric):
            return self._symmetric_smoother(matrix, scope)
        if self.is_symmetric:
            every_row = np.ones(matrix.getLocalSize()[0], bool)
            compact = Symmetric.of(matrix, every_row, _block_width(matrix), scope)
            return self._symmetric_smoother(compact, scope, matrix)
        A = as_operator(scope.own(matrix.copy()), scope)
        return _damped(self.inverse(matrix, scope), A, diagonal(matrix), mpi(matrix))

    def _symmetric_smoother(
        self, matrix: Symmetric, scope: Scope, assembled: PETSc.Mat | None = None
    ) -> Smoother:
        triangle, comm = matrix.triangle, matrix.between.comm
        if comm.size == 1:
            S = _solver(comm, partial(_of_triangle, triangle, self.dropping))
        else:
            with Scope() as temporary:
                S = self.inverse(assembled or temporary.own(matrix.assembled()), scope)
        entries = np.einsum("nii->ni", triangle.diagonal).ravel()
        return _damped(S, Operator(matrix.multiply, matrix.multiply), entries, comm)

    def inverse(self, matrix: PETSc.Mat, scope: Scope, restricted: bool = False) -> Operator:
        """Return the sum of the incomplete solves on all subdomains.

        If `restricted`, each solve is kept only in its subdomain's core, and the result is made
        symmetric. That is close to the inverse if the inverse decays within the overlap.
        """
        comm, width = mpi(matrix), _block_width(matrix)
        if comm.size == 1:
            return _solver(comm, partial(self._factor, matrix, width))
        rows, is_core = subdomain_of(matrix, self.points())
        with Scope() as temporary:
            wanted = temporary.own(PETSc.IS().createGeneral(rows, comm=PETSc.COMM_SELF))
            local = temporary.own(matrix.createSubMatrices(wanted)[0])
            solve = _solver(comm, partial(self._factor, local, width))
        R = as_operator(scope.own(restriction_matrix(comm, rows, matrix.getLocalSize()[0])), scope)
        if not restricted:
            return R.T @ solve @ R
        half = scaling(is_core / 2) @ solve
        return R.T @ (half + half.T) @ R

    def _factor(self, local: PETSc.Mat, width: int) -> IncompleteFactor:
        if not self.is_symmetric:
            return IncompleteFactor.of_unsymmetric(to_rows(local, copy=False), width, self.dropping)
        rows = np.arange(local.getSize()[0]).reshape(-1, width)
        triangle = SymmetricBSR(within_rank(local), rows, np.ones(rows.size))
        return _of_triangle(triangle, self.dropping)


def _block_width(matrix: PETSc.Mat) -> int:
    return next(width for width in (3, 2, 1) if matrix.getBlockSize() % width == 0)


def _of_triangle(matrix: SymmetricBSR, dropping: Dropping) -> IncompleteFactor:
    return IncompleteFactor(matrix.lower, matrix.diagonal, dropping)


def _solver(comm: MPI.Intracomm, factorize: Callable[[], IncompleteFactor]) -> Operator:
    """Factor on each rank, and return the solve. A failure on any rank is raised on all."""
    failure = None
    try:
        factor = factorize()
    except (MemoryError, FloatingPointError) as error:
        failure = type(error)
    if any_rank(comm, failure is FloatingPointError):
        raise FactorFailed("An incomplete factorization has overflowed. The block may be singular.")
    if any_rank(comm, failure is not None):
        raise OutOfMemory("for an incomplete factorization")
    return Operator(factor.solve, partial(factor.solve, transpose=True))


def _damped(S: Operator, A: Operator, entries: NDArray, comm: MPI.Intracomm) -> Smoother:
    """Scale S down if SA has large eigenvalues, as it has in overlaps and at small pivots.

    The largest one is estimated by Arnoldi's method in the inner product of A, whose diagonal has
    these `entries`.
    """
    x = random_vector(comm, len(entries)) / np.sqrt(np.where(entries, np.abs(entries), np.inf))
    basis, forces, images = np.zeros((3, _ARNOLDI_STEPS, len(x)))
    for k in range(_ARNOLDI_STEPS):
        force = A(x)
        if not (energy := allreduce(comm, x @ force)) > 1e-12 * bool(k):
            break
        basis[k], forces[k] = x / np.sqrt(energy), force / np.sqrt(energy)
        images[k] = S(forces[k])
        x = images[k] - allreduce(comm, forces[: k + 1] @ images[k]) @ basis[: k + 1]
    largest = np.abs(np.linalg.eigvals(allreduce(comm, forces @ images.T))).max()
    return Smoother(S @ scaling(_LARGEST_EIGENVALUE / max(largest, _LARGEST_EIGENVALUE)), A)
