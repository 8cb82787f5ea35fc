"""Making, reading and scaling distributed matrices through this rank's arrays."""

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .arrays import anywhere, mpi, numbering, total, vector
from .ownership import Scope
from .versions import extracts_in_any_order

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
    size = int(total(comm, shape[0])), int(total(comm, shape[1]))
    entries = values[kept].astype(float), (rows[kept], columns[kept])
    local = scipy.sparse.csr_array(entries, shape=(shape[0], size[1]))
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(tuple(zip(shape, size, strict=True)), csr=csr, comm=comm)


def triplets(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """Return this rank's entries as local rows, global columns and values."""
    starts, columns, values = matrix.getValuesCSR()
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns, values


def kron_identity(matrix: PETSc.Mat, count: int, kept: NDArray | None = None) -> PETSc.Mat:
    """Return the matrix ⊗ I, for `count` unknowns a node. `kept` renumbers rows, or drops them."""
    rows, columns, values = triplets(matrix)
    height, width = matrix.getLocalSize()
    if kept is not None:
        rows, height = kept[rows], int((kept >= 0).sum())
    rows, columns = (count * nodes[:, None] + np.arange(count) for nodes in (rows, columns))
    values = np.where(np.abs(values) > _NEGLIGIBLE_WEIGHT, values, 0)[:, None]
    return sparse(mpi(matrix), (count * height, count * width), rows, columns, values)


def index_set(matrix: PETSc.Mat, rows: NDArray) -> PETSc.IS:
    """Return the index set of some local rows."""
    first = matrix.getOwnershipRange()[0]
    if not anywhere(mpi(matrix), np.diff(rows) != 1):
        # PETSc extracts and scatters a stride faster than a list.
        start = first + (rows[0] if len(rows) else 0)
        return PETSc.IS().createStride(len(rows), start, 1, comm=matrix.comm)
    return PETSc.IS().createGeneral((first + rows).astype(PETSc.IntType), comm=matrix.comm)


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
    count = len(values)
    return sparse(comm, (count, count), np.arange(count), numbering(comm, (count,)), values)


def add_to_diagonal(matrix: PETSc.Mat, values: NDArray) -> None:
    if anywhere(mpi(matrix), values):
        # MatDiagonalSet would allocate anew for every diagonal entry that is missing.
        with Scope() as scope:
            add(matrix, scope.own(diagonal_matrix(mpi(matrix), values)))


def add(matrix: PETSc.Mat, other: PETSc.Mat, factor: float = 1) -> None:
    """Add a matrix with entries in any places."""
    matrix.axpy(factor, other, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)


def submatrix(matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS | None = None) -> PETSc.Mat:
    """Return those rows, and those columns or all, without a block size."""
    comm, sides = mpi(matrix), [side for side in (rows, columns) if side is not None]
    if (
        comm.size == 1
        or extracts_in_any_order()
        or not anywhere(comm, [not x.isSorted() for x in sides])
    ):
        block = matrix.createSubMatrix(rows, columns)
    else:
        with Scope() as scope:
            block = scope.own(scope.own(_picking(rows, matrix.getLocalSize()[0])).matMult(matrix))
            if columns is not None:
                picking = scope.own(_picking(columns, matrix.getLocalSize()[1]))
                block = scope.own(block.matMult(scope.own(picking.transpose(PETSc.Mat()))))
            block = block.duplicate(copy=True)
    block.setBlockSizes(1, 1)
    return block


def _picking(entries: PETSc.IS, size: int) -> PETSc.Mat:
    """Return the matrix that takes those entries from a vector of this local size."""
    count = entries.getLocalSize()
    return sparse(mpi(entries), (count, size), np.arange(count), entries.getIndices(), 1)
