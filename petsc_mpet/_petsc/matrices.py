"""Making, reading and scaling distributed matrices through this rank's arrays."""

from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .arrays import anywhere, mpi, numbering, total, vector
from .capi import eliminate_zeros
from .ownership import Scope
from .versions import eliminates_zeros, extracts_in_any_order

# What interpolation leaves of a basis function at a node where it vanishes.
_NEGLIGIBLE_WEIGHT = 1e-12
# With a smaller share of zeros in so many rows, a copy without them costs more than it saves.
_MANY_ZEROS, _SAMPLED_ROWS = 0.2, 200


def sparse(
    comm: MPI.Intracomm,
    shape: tuple[int, int],
    rows: ArrayLike,
    columns: ArrayLike,
    values: ArrayLike,
) -> PETSc.Mat:
    """Return a matrix of this local shape from local rows and global columns, without zeros."""
    rows, columns, values = (x.ravel() for x in np.broadcast_arrays(rows, columns, values))
    kept = (rows >= 0) & (values != 0)
    entries = values[kept].astype(float), (rows[kept], columns[kept])
    local = scipy.sparse.csr_array(entries, shape=(shape[0], int(total(comm, shape[1]))))
    return from_rows(comm, local, shape[1])


def from_rows(comm: MPI.Intracomm, local: Any, width: int) -> PETSc.Mat:
    """Return a matrix from this rank's rows in scipy's CSR, with `width` local columns."""
    local.sort_indices()
    sizes = (local.shape[0], int(total(comm, local.shape[0]))), (width, local.shape[1])
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def triplets(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """Return this rank's entries as local rows, global columns and values."""
    starts, columns, values = matrix.getValuesCSR()
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns, values


def kron_identity(matrix: PETSc.Mat, count: int, kept: NDArray | None = None) -> PETSc.Mat:
    """Return the matrix ⊗ I, for `count` unknowns a node. `kept` renumbers rows, or drops them."""
    rows, columns, values = triplets(matrix)
    height, width = (count * size for size in matrix.getLocalSize())
    rows, columns = (count * nodes[:, None] + np.arange(count) for nodes in (rows, columns))
    if kept is not None:
        rows, height = kept[rows], int((kept >= 0).sum())
    values = np.where(np.abs(values) > _NEGLIGIBLE_WEIGHT, values, 0)[:, None]
    return sparse(mpi(matrix), (height, width), rows, columns, values)


def index_set(matrix: PETSc.Mat, rows: NDArray) -> PETSc.IS:
    """Return the index set of some local rows."""
    return _index_set(mpi(matrix), matrix.getOwnershipRange()[0] + rows)


def column_set(matrix: PETSc.Mat, columns: NDArray) -> PETSc.IS:
    return _index_set(mpi(matrix), matrix.getOwnershipRangeColumn()[0] + columns)


def _index_set(comm: MPI.Intracomm, numbers: NDArray) -> PETSc.IS:
    if not anywhere(comm, np.diff(numbers) != 1):
        # PETSc extracts a stride faster than a list.
        return PETSc.IS().createStride(len(numbers), numbers[:1].sum(), 1, comm=comm)
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=comm)


def diagonal(matrix: PETSc.Mat) -> NDArray:
    with Scope() as scope:
        return scope.own(matrix.getDiagonal()).array_r.copy()


def scale(matrix: PETSc.Mat, rows: NDArray | None = None, columns: NDArray | None = None) -> None:
    """Multiply rows and columns by factors, in place."""
    comm = mpi(matrix)
    with Scope() as scope:
        factors = [
            scope.own(vector(comm, side))
            if side is not None and anywhere(comm, side != 1)
            else None
            for side in (rows, columns)
        ]
        matrix.diagonalScale(*factors)


def diagonal_matrix(comm: MPI.Intracomm, values: NDArray) -> PETSc.Mat:
    count, kept = len(values), values != 0
    rows = values[kept].astype(float), numbering(comm, (count,))[kept], np.append(0, kept.cumsum())
    return from_rows(comm, scipy.sparse.csr_array(rows, (count, int(total(comm, count)))), count)


def add_to_diagonal(matrix: PETSc.Mat, values: NDArray) -> None:
    if anywhere(mpi(matrix), values):
        # MatDiagonalSet would allocate anew for every diagonal entry that is missing.
        with Scope() as scope:
            add(matrix, scope.own(diagonal_matrix(mpi(matrix), values)))


def add(matrix: PETSc.Mat, other: PETSc.Mat, factor: float = 1) -> None:
    """Add a matrix with entries in any places."""
    matrix.axpy(factor, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)


def submatrix(matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS) -> PETSc.Mat:
    """Return those rows and columns, without a block size, and without zeros if they are many."""
    comm, (height, width) = mpi(matrix), matrix.getLocalSize()
    unsorted = anywhere(comm, not (rows.isSorted() and columns.isSorted()))
    if comm.size == 1 or extracts_in_any_order() or not unsorted:
        block = matrix.createSubMatrix(rows, columns)
    else:
        with Scope() as scope:
            left = scope.own(picking(comm, rows.getIndices(), height))
            right = scope.own(picking(comm, columns.getIndices(), width))
            strip = scope.own(left.matMult(matrix))
            product = scope.own(strip.matMult(scope.own(right.transpose(PETSc.Mat()))))
            block = product.duplicate(copy=True)
    block.setBlockSizes(1, 1)
    return without_zeros(block) if has_many_zeros(block) else block


def has_many_zeros(matrix: PETSc.Mat) -> bool:
    """Whether it stores them, as assembly does in the rows and columns of Dirichlet conditions."""
    first, last = matrix.getOwnershipRange()
    sampled = np.random.default_rng(0).integers(first, last, min(_SAMPLED_ROWS, last - first))
    values = np.concatenate([[], *(matrix.getRow(row)[1] for row in sampled)])
    zeros, entries = total(mpi(matrix), [(values == 0).sum(), len(values)])
    return zeros > _MANY_ZEROS * entries


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Replace a matrix by a copy without its stored zeros."""
    with Scope() as scope:
        scope.own(matrix)
        if not eliminates_zeros():
            return sparse(mpi(matrix), matrix.getLocalSize(), *triplets(matrix))
        eliminate_zeros(matrix)
        return matrix.duplicate(copy=True)  # Only a copy gives the memory back.


def picking(comm: MPI.Intracomm, numbers: NDArray, size: int) -> PETSc.Mat:
    """Return the matrix that takes entries by global number from a vector of this local size."""
    return sparse(comm, (len(numbers), size), np.arange(len(numbers)), numbers, numbers >= 0)
