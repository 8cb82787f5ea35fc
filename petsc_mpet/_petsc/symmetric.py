"""Compact storage for a symmetric submatrix of a distributed matrix.

The entries whose row and column belong to the same rank are stored as a lower triangle of small
dense blocks, one for each pair of nodes, on which the C kernels work. The entries that couple
different ranks are stored in a small PETSc matrix.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import SymmetricBSR, take
from .arrays import masked_rows, mpi, number_map, numbering, scatter, values_at
from .entries import between_ranks, within_rank
from .matrices import add, from_rows, kron_identity, restriction_matrix, sparse, triplets
from .ownership import Scope


class OffDiagonalBlock:
    """The entries of a symmetric submatrix whose row and column belong to different ranks.

    Few unknowns have such entries: those at the interfaces between the ranks. The attribute
    `matrix` has rows and columns for these interface unknowns only, and is None on a single rank.
    """

    def __init__(self, matrix: PETSc.Mat, rows: NDArray, factors: NDArray, scope: Scope) -> None:
        """Take the entries from the local `rows` of `matrix`, and from the same columns.

        Each local row of `matrix` is multiplied by its entry of `factors`. A −1 in `rows` stands
        for an unknown without entries. `scope` owns the PETSc objects.
        """
        self.matrix: PETSc.Mat | None = None
        comm, rows, size = mpi(matrix), rows.ravel(), len(factors)
        self.comm, self.places = comm, np.zeros(0, np.int32)
        """The position in `rows` of each interface unknown."""
        self.row_norms: NDArray = np.zeros(0)
        """The sum of the absolute values in each interface unknown's row of this block."""
        if comm.size == 1:
            return
        local, ghosts = between_ranks(matrix)
        local.data *= values_at(comm, scatter(1, rows, size), ghosts)[local.indices]
        local.eliminate_zeros()
        counts = np.append(np.diff(local.indptr), 0)
        self.places = np.flatnonzero(counts[rows]).astype(np.int32)

        own = rows[self.places]
        # By symmetry, an entry in the column of an unknown whose own row is empty in this block can
        # only be rounding error. Such columns get the number −1, and are dropped.
        numbers = values_at(comm, number_map(own, size, numbering(comm, own.shape)), ghosts)
        strip = local[own].tocoo()
        columns = numbers[strip.col]
        values = strip.data * factors[own][strip.row] * (columns >= 0)
        self.row_norms = np.bincount(strip.row, np.abs(values), len(own))
        self.matrix = scope.own(sparse(comm, (len(own),) * 2, strip.row, columns, values))
        self._x, self._y = map(scope.own, self.matrix.createVecs())

    def add_product(self, x: NDArray, y: NDArray, factor: float = 1) -> None:
        """Add `factor` times this block's product with x to y. Both are ordered like `rows`."""
        if self.matrix is not None:
            take(x, self.places, self._x.array_w)
            self.matrix.mult(self._x, self._y)
            y[self.places] += factor * self._y.array_r


@dataclass(frozen=True)
class Symmetric:
    """A symmetric matrix A, as a triangle within each rank and the entries between ranks."""

    triangle: SymmetricBSR
    between: OffDiagonalBlock

    @classmethod
    def of(cls, matrix: PETSc.Mat, free: NDArray, width: int, scope: Scope) -> "Symmetric":
        """Copy the rows and columns in the mask `free`, for nodes with `width` unknowns each.

        All other rows and columns are empty in the result.
        """
        rows = masked_rows(free).reshape(-1, width)
        triangle = SymmetricBSR(within_rank(matrix), rows, free)
        return cls(triangle, OffDiagonalBlock(matrix, rows, free, scope))

    def multiply(self, values: NDArray) -> NDArray:
        values, product = np.ascontiguousarray(values, float), np.zeros(len(values))
        self.triangle.add_product(values, product)
        self.between.add_product(values, product)
        return product

    def assembled(self) -> PETSc.Mat:
        """Return the whole matrix as AIJ, with the triangle's block size."""
        triangle, between, comm = self.triangle, self.between, self.between.comm
        size = triangle.nodes * triangle.width
        lower = scipy.sparse.bsr_matrix(triangle.lower[::-1], (size, size))
        nodes = np.arange(triangle.nodes + 1)
        own = scipy.sparse.bsr_matrix((triangle.diagonal, nodes[:-1], nodes), (size, size))
        own, numbers = (lower + lower.T + own).tocoo(), numbering(comm, (size,))
        entries = [(own.row, numbers[own.col], own.data)]
        if between.matrix is not None:
            rows, columns, values = triplets(between.matrix)
            columns = values_at(comm, numbers[between.places], columns)
            entries.append((between.places[rows], columns, values))
        matrix = sparse(comm, (size, size), *map(np.concatenate, zip(*entries, strict=True)))
        matrix.setBlockSize(triangle.width)
        return matrix

    def galerkin(self, nodal: PETSc.Mat) -> PETSc.Mat:
        """Return (P⊗I)ᵀ A (P⊗I), where P = `nodal` has a row for each node.

        I is the identity on the unknowns of one node.
        """
        triangle, comm = self.triangle, mpi(nodal)
        starts, columns, weights = nodal.getValuesCSR()
        owned, width = np.arange(*nodal.getOwnershipRangeColumn()), triangle.width
        nodes = np.append(owned, np.setdiff1d(columns, owned))
        order = nodes.argsort()
        places = order[np.searchsorted(nodes, columns, sorter=order)]
        P = scipy.sparse.csr_matrix((weights, places, starts), (len(starts) - 1, len(nodes)))

        numbers, size = (width * nodes[:, None] + np.arange(width)).ravel(), width * len(owned)
        local = triangle.coarsened(P)
        shape = len(numbers), width * nodal.getSize()[1]
        local = scipy.sparse.csr_matrix((local.data, numbers[local.indices], local.indptr), shape)
        if self.between.matrix is None:
            return from_rows(comm, local, size)
        result = from_rows(comm, local[:size], size)
        with Scope() as scope:
            rows = np.full(width * P.shape[0], -1)
            rows[self.between.places] = np.arange(len(self.between.places))
            across = scope.own(
                self.between.matrix.ptap(scope.own(kron_identity(nodal, width, rows)))
            )
            others = scope.own(from_rows(comm, local[size:], size))
            sent = scope.own(
                scope.own(restriction_matrix(comm, numbers[size:], size)).transposeMatMult(others)
            )
            rest = scope.own(across.duplicate(copy=True))
            add(rest, sent)
            add(result, rest)
        return result
