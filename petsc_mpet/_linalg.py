"""Small bridges between PETSc's distributed objects and each rank's numpy arrays."""

from collections.abc import Sequence
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

_Object = TypeVar("_Object")


class Scope:
    """Owns PETSc objects, so that all ranks destroy them together and in the same order."""

    def __init__(self) -> None:
        self._objects: list[Any] = []

    def own(self, thing: _Object) -> _Object:
        self._objects.append(thing)
        return thing

    def destroy(self) -> None:
        while self._objects:
            self._objects.pop().destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def mpi(thing: PETSc.Object) -> MPI.Intracomm:
    return thing.comm.tompi4py()


def total(comm: MPI.Intracomm, local: ArrayLike, operation: MPI.Op = MPI.SUM) -> Any:
    """Reduce a number or an array over the ranks."""
    result = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result[()]


def anywhere(comm: MPI.Intracomm, local: ArrayLike) -> bool:
    return bool(total(comm, np.any(local)))


def extremes(comm: MPI.Intracomm, local: NDArray) -> tuple[Any, Any]:
    """Return the least and the greatest of each column, over all ranks."""
    least = total(comm, local.min(axis=0, initial=np.inf), MPI.MIN)
    return least, total(comm, local.max(axis=0, initial=-np.inf), MPI.MAX)


def noise(comm: MPI.Intracomm, shape: int | tuple[int, ...]) -> NDArray:
    """Return reproducible values in (−1, 1)."""
    return np.random.default_rng(comm.rank).uniform(-1, 1, shape)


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


def numbering(comm: MPI.Intracomm, shape: tuple[int, ...]) -> NDArray:
    """Return the global numbers of this rank's entries of a distributed array."""
    count = int(np.prod(shape))
    return (comm.exscan(count) or 0) + np.arange(count).reshape(shape)


def triplets(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """Return this rank's entries as local rows, global columns and values."""
    starts, columns, values = matrix.getValuesCSR()
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts)), columns, values


def widen(matrix: PETSc.Mat, count: int, kept: NDArray | None = None) -> PETSc.Mat:
    """Return the matrix ⊗ I, for `count` unknowns a node. `kept` renumbers rows, or drops them."""
    rows, columns, values = triplets(matrix)
    height, width = matrix.getLocalSize()
    if kept is not None:
        rows, height = kept[rows], int((kept >= 0).sum())
    rows, columns = (count * nodes[:, None] + np.arange(count) for nodes in (rows, columns))
    values = np.where(np.abs(values) > 1e-12, values, 0)[:, None]
    return sparse(mpi(matrix), (count * height, count * width), rows, columns, values)


def index_set(matrix: PETSc.Mat, rows: NDArray) -> PETSc.IS:
    """Return the index set of some local rows."""
    first = matrix.getOwnershipRange()[0]
    if not anywhere(mpi(matrix), np.diff(rows) != 1):
        # PETSc extracts and scatters a stride faster than a list.
        start = first + (rows[0] if len(rows) else 0)
        return PETSc.IS().createStride(len(rows), start, 1, comm=matrix.comm)
    return PETSc.IS().createGeneral((first + rows).astype(PETSc.IntType), comm=matrix.comm)


def vector(comm: MPI.Intracomm, values: NDArray) -> PETSc.Vec:
    """Return a vector with a copy of these local values."""
    return PETSc.Vec().createWithArray(np.array(values, dtype=float).ravel(), comm=comm)


def diagonal(matrix: PETSc.Mat) -> NDArray:
    with Scope() as scope:
        return scope.own(matrix.getDiagonal()).array_r.copy()


def multiply(matrix: PETSc.Mat, values: NDArray, transpose: bool = False) -> NDArray:
    with Scope() as scope:
        x, y = map(scope.own, matrix.createVecs()[:: -1 if transpose else 1])
        x.array_w[:] = values.ravel()
        (matrix.multTranspose if transpose else matrix.mult)(x, y)
        return y.array_r.copy()


def energy(matrix: PETSc.Mat, values: NDArray) -> float:
    """Return vᵀAv."""
    return total(mpi(matrix), values.ravel() @ multiply(matrix, values))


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


def add_to_diagonal(matrix: PETSc.Mat, values: NDArray) -> None:
    if anywhere(mpi(matrix), values):
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        with Scope() as scope:
            matrix.setDiagonal(scope.own(vector(mpi(matrix), values)), PETSc.InsertMode.ADD_VALUES)


def galerkin(matrix: PETSc.Mat, basis: PETSc.Mat, block_size: int = 1) -> PETSc.Mat:
    """Return PᵀAP, with a unit diagonal where P has an empty column."""
    return plain(matrix.ptap(basis), block_size)


def plain(product: PETSc.Mat, block_size: int) -> PETSc.Mat:
    """Replace a product by a copy, which frees its factors, with a unit diagonal in empty rows."""
    with Scope() as scope:
        result = scope.own(product).duplicate(copy=True)
        rows = np.flatnonzero(diagonal(result) == 0)
        if anywhere(mpi(result), len(rows)):
            columns = result.getOwnershipRange()[0] + rows
            units = scope.own(sparse(mpi(result), result.getLocalSize(), rows, columns, 1))
            result.axpy(1, units, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    result.setBlockSize(block_size)
    return result


def tabulate(matrix: PETSc.Mat, basis: PETSc.Mat) -> NDArray:
    """Return VᵀAV on every rank, for a V whose few columns the first rank owns."""
    with Scope() as scope:
        i, j, entries = triplets(scope.own(matrix.ptap(basis)))
    table = np.zeros((basis.getSize()[1],) * 2)
    table[i, j] = entries
    return total(mpi(matrix), table)


def gram(matrix: PETSc.Mat, rows: Sequence[NDArray], values: Sequence[NDArray]) -> NDArray:
    """Return vᵢᵀAvⱼ on every rank, where vᵢ has values[i] on rows[i] and is zero elsewhere."""
    comm, count = mpi(matrix), len(rows)
    shape = matrix.getLocalSize()[0], 0 if comm.rank else count
    columns = np.repeat(np.arange(count), [len(field) for field in rows])
    with Scope() as scope:
        basis = sparse(comm, shape, np.concatenate(rows), columns, np.concatenate(values))
        return tabulate(matrix, scope.own(basis))


def gather(values: NDArray, rows: NDArray) -> NDArray:
    """Return values[rows], and zero where a row is −1."""
    return np.append(values, np.zeros(1, values.dtype))[rows]


def spread(values: ArrayLike, rows: NDArray, size: int) -> NDArray:
    """Return the array of this size that has `values` at `rows`, leaving out rows of −1."""
    result = np.zeros(size + 1)
    result[rows] = values
    return result[:size]
