"""Making, reading and scaling distributed matrices through this rank's arrays."""

from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .._kernels import Entries, nonzeros
from .arrays import allreduce, any_rank, mpi, numbering, scatter, values_at, vector
from .capi import entries_between_ranks, entries_within_rank
from .ownership import Scope

# What interpolation leaves of a basis function at a node where it vanishes.
_NEGLIGIBLE_WEIGHT = 1e-12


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
    local = scipy.sparse.csr_array(entries, shape=(shape[0], int(allreduce(comm, shape[1]))))
    return from_rows(comm, local, shape[1])


def from_rows(comm: MPI.Intracomm, local: Any, width: int) -> PETSc.Mat:
    """Return a matrix from this rank's rows in scipy's CSR, with `width` local columns."""
    local.sort_indices()
    sizes = (local.shape[0], int(allreduce(comm, local.shape[0]))), (width, local.shape[1])
    csr = *(np.asarray(x, PETSc.IntType) for x in (local.indptr, local.indices)), local.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def to_rows(matrix: PETSc.Mat) -> Any:
    """Return this rank's rows in scipy's CSR."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return scipy.sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape)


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
    numbers = matrix.getOwnershipRange()[0] + rows
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=matrix.comm)


def diagonal(matrix: PETSc.Mat) -> NDArray:
    with Scope() as scope:
        return scope.own(matrix.getDiagonal()).array_r.copy()


def scale(matrix: PETSc.Mat, rows: NDArray | None = None, columns: NDArray | None = None) -> None:
    """Multiply rows and columns by factors, in place."""
    comm = mpi(matrix)
    with Scope() as scope:
        factors = [
            scope.own(vector(comm, side))
            if side is not None and any_rank(comm, side != 1)
            else None
            for side in (rows, columns)
        ]
        matrix.diagonalScale(*factors)


def diagonal_matrix(comm: MPI.Intracomm, values: NDArray) -> PETSc.Mat:
    count, kept = len(values), values != 0
    rows = values[kept].astype(float), numbering(comm, (count,))[kept], np.append(0, kept.cumsum())
    return from_rows(
        comm, scipy.sparse.csr_array(rows, (count, int(allreduce(comm, count)))), count
    )


def add_to_diagonal(matrix: PETSc.Mat, values: NDArray) -> None:
    if any_rank(mpi(matrix), values):
        # MatDiagonalSet would allocate anew for every diagonal entry that is missing.
        with Scope() as scope:
            add(matrix, scope.own(diagonal_matrix(mpi(matrix), values)))


def add(matrix: PETSc.Mat, other: PETSc.Mat, factor: float = 1) -> None:
    """Add a matrix with entries in any places."""
    matrix.axpy(factor, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)


def submatrix(
    matrix: PETSc.Mat, rows: NDArray, columns: NDArray, within_rank: bool = True
) -> PETSc.Mat:
    """Return some local rows and columns of an AIJ matrix, in this order and without zeros.

    PETSc's own would keep those that assembly stores, which can be most of the entries. A row or
    column of −1 is empty. Unless `within_rank`, only the entries between ranks are taken.
    """
    comm, width = mpi(matrix), matrix.getLocalSize()[1]
    numbers, shape = numbering(comm, columns.shape), (len(rows), comm.allreduce(len(columns)))

    def part(entries: Entries, positions: NDArray, renumbered: NDArray) -> Any:
        starts, places, values = nonzeros(entries, rows, positions)
        local = scipy.sparse.csr_matrix((values, renumbered[places], starts), shape)
        local.sort_indices()
        return local

    positions = scatter(1 + np.arange(len(columns)), columns, width) - 1
    local = scipy.sparse.csr_matrix(shape)
    if within_rank:
        local = part(entries_within_rank(matrix), positions, numbers.astype(PETSc.IntType))
    if comm.size > 1:
        entries, ghosts = entries_between_ranks(matrix)
        numbers = values_at(comm, scatter(1 + numbers, columns, width), ghosts).astype(int) - 1
        local += part(entries, np.where(numbers < 0, -1, np.arange(len(ghosts))), numbers)
    return from_rows(comm, local, len(columns))


def brought_here(matrix: PETSc.Mat, numbers: NDArray, scope: Scope) -> tuple[PETSc.Mat, NDArray]:
    """Return a matrix in which this rank has the rows with these global numbers, and their places.

    A number of −1 stays so.
    """
    (first, last), wanted = matrix.getOwnershipRange(), np.unique(numbers[numbers >= 0])
    if not any_rank(mpi(matrix), (wanted < first) | (wanted >= last)):
        return matrix, np.where(numbers < 0, -1, numbers - first)
    rows = scope.own(index_set(matrix, wanted - first))
    places = np.where(numbers < 0, -1, np.searchsorted(wanted, numbers))
    return scope.own(matrix.createSubMatrix(rows, rows)), places


def squared(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the matrix of the squares of the entries."""
    result = matrix.duplicate(copy=True)
    entries_within_rank(result).values[:] **= 2
    if matrix.comm.size > 1:
        entries_between_ranks(result)[0].values[:] **= 2
    return result


def restriction_matrix(comm: MPI.Intracomm, numbers: NDArray, size: int) -> PETSc.Mat:
    """Return the matrix that takes entries by global number from a vector of this local size."""
    return sparse(comm, (len(numbers), size), np.arange(len(numbers)), numbers, numbers >= 0)
