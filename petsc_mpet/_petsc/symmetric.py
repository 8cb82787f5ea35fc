"""Part of a symmetric matrix, as a triangle within each rank and the entries between ranks."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import SymmetricBSR, take
from .arrays import mpi, numbering, scatter, values_at
from .entries import between_ranks, within_rank
from .matrices import add, from_rows, kron_identity, restriction_matrix, sparse, triplets
from .ownership import Scope


class OffDiagonalBlock:
    """O: what couples the `rows` of a symmetric matrix to those of other ranks.

    It is kept on the few unknowns that have such entries.
    """

    def __init__(self, matrix: PETSc.Mat, rows: NDArray, factors: NDArray, scope: Scope) -> None:
        """Each row of the matrix counts times its factor, and `rows` of −1 are empty."""
        self.matrix: PETSc.Mat | None = None
        comm, rows, size = mpi(matrix), rows.ravel(), len(factors)
        self.comm, self.places = comm, np.zeros(0, np.int32)
        """Where those unknowns stand among the `rows`."""
        self.row_norms: NDArray = np.zeros(0)
        """The sum of the magnitudes in each of their rows."""
        if comm.size == 1:
            return
        local, ghosts = between_ranks(matrix)
        local.data *= values_at(comm, scatter(1, rows, size), ghosts)[local.indices]
        local.eliminate_zeros()
        counts = np.append(np.diff(local.indptr), 0)
        self.places = np.flatnonzero(counts[rows]).astype(np.int32)

        own = rows[self.places]
        # A column whose own row has nothing here is rounding, by symmetry.
        numbers = values_at(comm, scatter(1 + numbering(comm, own.shape), own, size), ghosts) - 1
        strip = local[own].tocoo()
        columns = numbers[strip.col].astype(int)
        values = strip.data * factors[own][strip.row] * (columns >= 0)
        self.row_norms = np.bincount(strip.row, np.abs(values), len(own))
        self.matrix = scope.own(sparse(comm, (len(own),) * 2, strip.row, columns, values))
        self._x, self._y = map(scope.own, self.matrix.createVecs())

    def add_product(self, x: NDArray, y: NDArray, factor: float = 1) -> None:
        """Add a multiple of Ox to y."""
        if self.matrix is not None:
            take(x, self.places, self._x.array_w)
            self.matrix.mult(self._x, self._y)
            y[self.places] += factor * self._y.array_r


@dataclass(frozen=True)
class Symmetric:
    triangle: SymmetricBSR
    between: OffDiagonalBlock

    @classmethod
    def of(cls, matrix: PETSc.Mat, free: NDArray, width: int, scope: Scope) -> "Symmetric":
        """Take the free rows and columns of a matrix, in blocks of this width."""
        rows = np.where(free, np.arange(len(free)), -1).reshape(-1, width)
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
        """Return (P⊗I)ᵀ A (P⊗I), where P has a row for each node."""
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
