"""The coupled system with its vector fields of higher degree restricted to degree 1.

Put those vector fields in u and all other unknowns in p, so that the matrix is [A G; B C]. Let P be
the prolongation from degree 1 to the space of u, and let D be A's block diagonal, with one block
for each node. As A⁻¹ ≈ D⁻¹ + P (PᵀAP)⁻¹ Pᵀ, the *coarse matrix*

    [ PᵀAP     PᵀG     ]
    [  BP    C − BD⁻¹G ]

has nearly the same Schur complement for p as the original matrix. This holds whatever that Schur
complement represents: an interface operator in H^(−1/2), added mass, or lubrication in a thin gap.
The *stabilisation* −BD⁻¹G has to be formed from all rows of u, and with its full sparsity pattern.
A lumped version fails where a slip law at an interface acts as a strong penalty.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import NodalDiagonal
from ..._petsc import (
    Migrated,
    Scope,
    from_rows,
    gather,
    kron_identity,
    masked_rows,
    matmul,
    migrated,
    mpi,
    number_map,
    numbering,
    restriction_matrix,
    scatter,
    sparse,
    submatrix,
    summed,
    to_rows,
    triplets,
    values_at,
)
from ..._system import VectorSpace
from ..elasticity import free_coarse_functions
from .modes import RowDescription
from .nodes import Ordering, order_by_nodes

# The Galerkin product copies this many of a rank's rows at a time, which bounds its memory.
_ROWS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Splitting:
    """The division of a matrix's non-Dirichlet rows into u and p, as in the module docstring.

    On each rank, the coarse unknowns are the degree-1 unknowns of u, followed by the unknowns p.
    """

    ordering: Ordering
    """The rows of u, node by node."""
    u: NDArray
    """For each local row i: i if the row belongs to u, and otherwise −1."""
    p: NDArray
    """For each coarse unknown: its local row in the original matrix if it belongs to p, else −1."""
    prolongation: PETSc.Mat
    """diag(P, I), without the coarse functions that violate a Dirichlet condition."""
    A: Migrated
    """The diagonal block A, redistributed so that all rows of each node are on one rank."""
    nodal_inverse: Any
    """D⁻¹ for this rank's nodes, in scipy's CSR and in the order of `ordering`."""

    @classmethod
    def of(
        cls,
        matrix: PETSc.Mat,
        spaces: list[VectorSpace],
        rows: RowDescription,
        free: NDArray,
        scope: Scope,
    ) -> "Splitting":
        """Split the rows, with the fields in `spaces` as u. `free` marks non-Dirichlet rows."""
        width = next(k for k in (3, 2, 1) if not any(x.rows.shape[1] % k for x in spaces))
        blocks = np.vstack(
            [np.zeros((0, width), int), *(x.rows.reshape(-1, width) for x in spaces)]
        )
        is_u = free & (scatter(1, blocks, len(free)) > 0)
        others = np.flatnonzero(free & ~is_u)
        R = scope.own(_prolongation(matrix, spaces, free, others))
        p = np.append(np.full(R.getLocalSize()[1] - len(others), -1), others)
        ordering = order_by_nodes(
            matrix, np.where(is_u, rows.vector_nodes, -1), blocks, rows.points()
        )
        A = migrated(matrix, ordering.rows, scope)
        nodal_inverse = NodalDiagonal(A.within, A.rows, ordering.sizes).inverse()
        return cls(ordering, masked_rows(is_u), p, R, A, nodal_inverse)

    @cached_property
    def origins(self) -> NDArray:
        """For each coarse unknown, the global row of the original matrix that it corresponds to.

        That is the row in which its column of the prolongation is nearest to 1. For a degree-1
        basis function, it is the unknown at the same vertex.
        """
        with Scope() as scope:
            columns = to_rows(scope.own(self.prolongation.transpose(PETSc.Mat())))
        rows = np.repeat(np.arange(columns.shape[0]), np.diff(columns.indptr))
        return columns.indices[np.lexsort([np.abs(columns.data - 1), rows])[columns.indptr[:-1]]]

    def in_node_order(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the matrix that takes the entries of u from a vector, node by node."""
        return restriction_matrix(mpi(matrix), self.ordering.rows.ravel(), len(self.u))

    def coarse_matrix(self, matrix: PETSc.Mat, is_stabilised: NDArray) -> PETSc.Mat:
        """Return the coarse matrix that the module docstring defines.

        `is_stabilised` is a mask of the original matrix's local rows. The term −BD⁻¹G is added only
        in the rows and columns of p that it selects.
        """
        if not mpi(matrix).allreduce(self.ordering.rows.size):
            return submatrix(matrix, self.p, self.p)
        result, every_row = self._stabilisation(matrix, is_stabilised), np.arange(len(self.u))
        pieces = max(mpi(matrix).allgather(1 + len(every_row) // _ROWS_AT_ONCE))
        R, coarse = self.prolongation, np.arange(len(self.p))
        for rows in np.array_split(every_row, pieces):
            with Scope() as scope:
                own = scope.own
                right = own(matmul(own(submatrix(matrix, rows, every_row)), R))
                left = own(own(submatrix(R, rows, coarse)).transpose(PETSc.Mat()))
                result = summed(own(result), own(matmul(left, right)))
        return result

    def _stabilisation(self, matrix: PETSc.Mat, is_stabilised: NDArray) -> PETSc.Mat:
        """Return −BD⁻¹G in the coarse system's numbering."""
        with Scope() as scope:
            own, p = scope.own, np.where(gather(is_stabilised, self.p), self.p, -1)
            inverse = own(self._nodal_inverse_matrix(matrix))
            G = own(matmul(inverse, own(submatrix(matrix, self.u, p))))
            G.scale(-1)
            return matmul(own(submatrix(matrix, p, self.u)), G)

    def _nodal_inverse_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return D⁻¹ in the matrix's own numbering, where a node's rows may be on several ranks."""
        comm = mpi(matrix)
        with Scope() as scope:
            D, first = self.nodal_inverse, comm.exscan(self.nodal_inverse.shape[0]) or 0
            shape = D.shape[0], comm.allreduce(D.shape[0])
            rows = scipy.sparse.csr_matrix((D.data, D.indices + first, D.indptr), shape)
            ordered = scope.own(from_rows(comm, rows, D.shape[0]))
            U = scope.own(self.in_node_order(matrix))
            return matmul(scope.own(U.transpose(PETSc.Mat())), scope.own(matmul(ordered, U)))


def _prolongation(
    matrix: PETSc.Mat, spaces: list[VectorSpace], free: NDArray, others: NDArray
) -> PETSc.Mat:
    comm, embeddings = (
        mpi(matrix),
        [(x.rows.ravel(), x.prolongation) for x in spaces if x.prolongation],
    )
    kept = [free_coarse_functions(P, free[rows]) for rows, P in embeddings]
    counts = [int(x.sum()) for x in kept]
    *numbers, last = np.split(numbering(comm, (sum(counts) + len(others),)), np.cumsum(counts))
    entries = [(others, last, np.ones(len(others)))]
    with Scope() as scope:
        for (rows, P), is_kept, own in zip(embeddings, kept, numbers, strict=True):
            i, j, values = triplets(scope.own(kron_identity(*P)))
            new_numbers = number_map(np.flatnonzero(is_kept), len(is_kept), own)
            j = values_at(comm, new_numbers, j)
            entries.append((rows[i], j, values * (j >= 0) * free[rows[i]]))
    shape = len(free), sum(counts) + len(others)
    return sparse(comm, shape, *map(np.concatenate, zip(*entries, strict=True)))
