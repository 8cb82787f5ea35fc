"""Create, read and scale distributed PETSc matrices through each rank's numpy arrays.

A *local* row or column number counts from the first one that the rank owns. The number −1 stands
for a row or column that is absent.
"""

from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .._kernels import Entries, Nest, nonzeros
from .arrays import (
    allreduce,
    any_rank,
    masked_rows,
    mpi,
    number_map,
    numbering,
    read,
    values_at,
    vector,
)
from .entries import (
    between_ranks,
    diagonal_part,
    is_aij,
    is_readable,
    off_diagonal_part,
    within_rank,
)
from .ownership import Scope

# An interpolation weight below this is rounding error, at a node where the basis function vanishes.
_NEGLIGIBLE_WEIGHT = 1e-12


def sparse(
    comm: MPI.Intracomm,
    shape: tuple[int, int],
    rows: ArrayLike,
    columns: ArrayLike,
    values: ArrayLike,
) -> PETSc.Mat:
    """Return an AIJ matrix from this rank's entries, given by local row and global column.

    `shape` has the numbers of rows and columns that this rank owns. `rows`, `columns` and `values`
    are broadcast against each other. Zeros and entries in row −1 are dropped, and duplicates are
    summed.
    """
    rows, columns, values = (x.ravel() for x in np.broadcast_arrays(rows, columns, values))
    kept = (rows >= 0) & (values != 0)
    entries = values[kept].astype(float), (rows[kept], columns[kept])
    local = scipy.sparse.csr_array(entries, shape=(shape[0], int(allreduce(comm, shape[1]))))
    return from_rows(comm, local, shape[1])


def from_rows(comm: MPI.Intracomm, local: Any, width: int) -> PETSc.Mat:
    """Return an AIJ matrix from `local`, a scipy CSR matrix of this rank's rows.

    `local` has global column numbers, and this rank owns `width` of the columns. On a single rank,
    the result shares the arrays of `local`.
    """
    local.sort_indices()
    sizes = (local.shape[0], int(allreduce(comm, local.shape[0]))), (width, local.shape[1])
    csr = *(np.asarray(x, PETSc.IntType) for x in (local.indptr, local.indices)), local.data
    return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)


def to_rows(matrix: PETSc.Mat, copy: bool = True) -> Any:
    """Return this rank's rows as a scipy CSR matrix with global column numbers.

    With `copy=False` the result may share PETSc's arrays. The caller must then only read it, and
    only before the matrix is changed or destroyed.
    """
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    if matrix.comm.size == 1 and is_aij(matrix):
        return scipy.sparse.csr_matrix(diagonal_part(matrix)[::-1], shape, copy=copy)
    return scipy.sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape)


def triplets(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """Return this rank's entries as local rows, global columns and values."""
    local = to_rows(matrix)
    return np.repeat(np.arange(local.shape[0]), np.diff(local.indptr)), local.indices, local.data


def row_lengths(matrix: PETSc.Mat) -> NDArray:
    """Return the number of stored entries in each local row."""
    return np.diff(to_rows(matrix, copy=False).indptr)


def kron_identity(matrix: PETSc.Mat, count: int, kept: NDArray | None = None) -> PETSc.Mat:
    """Return the Kronecker product of an interpolation matrix and the identity of size `count`.

    This extends an interpolation of scalars to `count` components at each node. Negligible weights
    are dropped. If `kept` is given, it has the new local number of each row of the product, or −1
    to leave the row out.
    """
    rows, columns, values = triplets(matrix)
    height, width = (count * size for size in matrix.getLocalSize())
    rows, columns = (count * nodes[:, None] + np.arange(count) for nodes in (rows, columns))
    if kept is not None:
        rows, height = kept[rows], int((kept >= 0).sum())
    values = np.where(np.abs(values) > _NEGLIGIBLE_WEIGHT, values, 0)[:, None]
    return sparse(mpi(matrix), (height, width), rows, columns, values)


def index_set(matrix: PETSc.Mat, rows: NDArray) -> PETSc.IS:
    """Return an index set with the global numbers of these local rows."""
    numbers = matrix.getOwnershipRange()[0] + rows
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=matrix.comm)


def diagonal(matrix: PETSc.Mat) -> NDArray:
    """Return a copy of this rank's part of the matrix's diagonal."""
    with Scope() as scope:
        return read(scope.own(matrix.getDiagonal())).copy()


def scale(matrix: PETSc.Mat, rows: NDArray | None = None, columns: NDArray | None = None) -> None:
    """Multiply each local row and each local column by its factor, in place."""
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
    """Return the AIJ matrix with these local values on its diagonal. Zeros are not stored."""
    count, kept = len(values), values != 0
    rows = values[kept].astype(float), numbering(comm, (count,))[kept], np.append(0, kept.cumsum())
    return from_rows(
        comm, scipy.sparse.csr_array(rows, (count, int(allreduce(comm, count)))), count
    )


def add_to_diagonal(matrix: PETSc.Mat, values: NDArray) -> None:
    """Add these local values to the diagonal, in place, even where it has no stored entry."""
    if not any_rank(comm := mpi(matrix), values):
        return
    with Scope() as scope:
        # `MatDiagonalSet` would reallocate the matrix for every diagonal entry that is not stored.
        if any_rank(comm, diagonal(matrix) == 0):
            add(matrix, scope.own(diagonal_matrix(comm, values)))
        else:
            matrix.setDiagonal(scope.own(vector(comm, values)), PETSc.InsertMode.ADD_VALUES)


def add(matrix: PETSc.Mat, other: PETSc.Mat, factor: float = 1) -> None:
    """Add `factor` times `other` to `matrix`, in place. The sparsity patterns may differ."""
    matrix.axpy(factor, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)


def summed(matrix: PETSc.Mat, other: PETSc.Mat) -> PETSc.Mat:
    """Return the sum as a new matrix without stored zeros.

    For a large matrix this is faster than `add`, which has to rebuild the sparsity pattern.
    """
    local = to_rows(matrix, copy=False) + to_rows(other, copy=False)
    return from_rows(mpi(matrix), local, matrix.getLocalSize()[1])


def submatrix(
    matrix: PETSc.Mat, rows: NDArray, columns: NDArray, only_between_ranks: bool = False
) -> PETSc.Mat:
    """Return the submatrix of these local rows and local columns, in the order given.

    The matrix must satisfy `is_readable`. A row or column number of −1 gives an empty row or
    column. With `only_between_ranks`, the result has only the entries whose row and column belong
    to different ranks.

    Zeros are dropped. `MatCreateSubMatrix` would keep the zeros that finite element assembly
    stores, which can be most of the entries.
    """
    comm, width = mpi(matrix), matrix.getLocalSize()[1]
    first, shape = comm.exscan(len(columns)) or 0, (len(rows), comm.allreduce(len(columns)))
    positions = number_map(columns, width)
    local = scipy.sparse.csr_matrix(shape)
    if not only_between_ranks:
        starts, places, values = nonzeros(within_rank(matrix), rows, positions)
        places = places.astype(PETSc.IntType, copy=False)
        local = scipy.sparse.csr_matrix((values, np.add(places, first, places), starts), shape)
    if comm.size > 1:
        others, ghosts = between_ranks(matrix)
        numbers = values_at(comm, np.where(positions < 0, -1, first + positions), ghosts)
        entries = Nest.of(Entries(others.indptr, others.indices, others.data), len(ghosts))
        wanted = masked_rows(numbers >= 0)
        starts, places, values = nonzeros(entries, rows, wanted)
        local += scipy.sparse.csr_matrix((values, numbers[places], starts), shape)
    return from_rows(comm, local, len(columns))


def as_aij(matrix: PETSc.Mat, scope: Scope) -> PETSc.Mat:
    """Return the matrix in plain AIJ format, which PETSc's products and sums need.

    A matrix that has this format is returned itself. Any other is copied, and `scope` owns the
    copy.
    """
    if is_aij(matrix):
        return matrix
    if not is_readable(matrix):
        return scope.own(matrix.convert("aij", PETSc.Mat()))
    rows, columns = map(np.arange, matrix.getLocalSize())
    return scope.own(submatrix(matrix, rows, columns))


def squared(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy of an AIJ matrix in which each entry is squared."""
    result = matrix.duplicate(copy=True)
    diagonal_part(result).values[:] **= 2
    if matrix.comm.size > 1:
        off_diagonal_part(result)[0].values[:] **= 2
    return result


def restriction_matrix(comm: MPI.Intracomm, numbers: NDArray, size: int) -> PETSc.Mat:
    """Return the matrix R for which (Rx)[i] = x[numbers[i]], or zero where `numbers[i]` is −1.

    `numbers` are global indices into x, and this rank owns `size` entries of x.
    """
    return sparse(comm, (len(numbers), size), np.arange(len(numbers)), numbers, numbers >= 0)
