"""Distributed arrays as numpy arrays: MPI reductions, global numbering, and access to a Vec.

Each rank holds one contiguous part of a distributed array. The parts follow each other in the order
of the ranks, as in a PETSc vector.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .ownership import Scope

ROUNDING = 1e-14
"""The rounding error of a sum of matrix entries, relative to the diagonal entries in that sum."""
SHIFT = 1e-10
"""The fraction of its diagonal that is added to a singular matrix to make the matrix definite.

The value is well above `ROUNDING`.
"""
# A vector counts as linearly dependent if Gram–Schmidt leaves less than this fraction of its norm.
_DEPENDENCE_TOLERANCE = 1e-10


def mpi(thing: PETSc.Object) -> MPI.Intracomm:
    """Return the communicator of a PETSc object, as an mpi4py communicator."""
    return thing.comm.tompi4py()


def allreduce(comm: MPI.Intracomm, local: ArrayLike, operation: MPI.Op = MPI.SUM) -> Any:
    """Reduce a number or an array over all ranks, and return the result in floating point."""
    # Fill a fresh array, because a copy could keep the explicit byte order of PETSc's arrays, which
    # mpi4py 3 rejects.
    result = np.empty(np.shape(local))
    result[...] = local
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result[()]


def any_rank(comm: MPI.Intracomm, local: ArrayLike) -> bool:
    """Return whether any entry of `local` is true on any rank. All ranks get the same answer."""
    return bool(allreduce(comm, np.any(local)))


def extremes(comm: MPI.Intracomm, local: NDArray) -> tuple[Any, Any]:
    """Return the minimum and the maximum of each column of `local`, over the rows of all ranks."""
    # On a rank without entries, numpy may have produced an integer array, which cannot take the
    # infinite initial values.
    local = np.asarray(local, float)
    least = allreduce(comm, local.min(axis=0, initial=np.inf), MPI.MIN)
    return least, allreduce(comm, local.max(axis=0, initial=-np.inf), MPI.MAX)


def random_vector(comm: MPI.Intracomm, shape: int | tuple[int, ...], purpose: str) -> NDArray:
    """Return uniformly distributed random values between −1 and 1.

    Each `purpose` has its own stream on each rank, so that probes for different purposes are
    independent. Every call starts its stream from the beginning. Two matrices or two candidate
    solvers are therefore compared on the same probe, and a result does not depend on what the
    process has solved before. For several independent vectors, pass the shape (count, length).
    """
    return np.random.default_rng([comm.rank, zlib.crc32(purpose.encode())]).uniform(-1, 1, shape)


def numbering(comm: MPI.Intracomm, shape: tuple[int, ...]) -> NDArray:
    """Return the global indices of this rank's part of a distributed array, in that `shape`."""
    count = int(np.prod(shape))
    return (comm.exscan(count) or 0) + np.arange(count).reshape(shape)


def vector(comm: MPI.Intracomm, values: NDArray) -> PETSc.Vec:
    """Return a distributed Vec whose local part is a copy of `values`."""
    return PETSc.Vec().createWithArray(np.array(values, dtype=float).ravel(), comm=comm)


def null_space(comm: MPI.Intracomm, basis: NDArray, scope: Scope) -> PETSc.NullSpace:
    """Return the NullSpace that the orthonormal rows of `basis` span. `scope` owns it."""
    vectors = [scope.own(vector(comm, row)) for row in basis]
    return scope.own(PETSc.NullSpace().create(vectors=vectors, comm=comm))


def without_null_space(space: PETSc.NullSpace, values: NDArray) -> NDArray:
    """Return the local part of a vector after its component in the null space has been removed."""
    with Scope() as scope:
        # PETSc needs a vector of the same type as the basis vectors, which may be nests.
        basis = list(map(scope.own, space.getVecs()))
        work = scope.own(basis[0].duplicate() if basis else vector(mpi(space), values))
        write(values, work)
        space.remove(work)
        return read(work).copy()


def masked_rows(chosen: NDArray) -> NDArray:
    """Return each row's own local number where the mask `chosen` is true, and −1 elsewhere.

    Given to `submatrix`, these numbers empty the other rows and keep the numbering.
    """
    return np.where(chosen, np.arange(len(chosen)), -1)


def gather(values: NDArray, rows: NDArray) -> NDArray:
    """Return `values[rows]`, with zero wherever the row number is −1. Nothing is communicated."""
    return np.append(values, np.zeros(1, values.dtype))[rows]


def scatter(values: ArrayLike, rows: NDArray, size: int) -> NDArray:
    """Return a local array of length `size`, with `values` at `rows` and zeros elsewhere.

    Values whose row number is −1 are dropped.
    """
    result = np.zeros(size + 1)
    result[rows] = values
    return result[:size]


def number_map(old: NDArray, size: int, new: NDArray | None = None) -> NDArray:
    """Return a table of length `size` that maps the number `old[i]` to `new[i]`, and others to −1.

    By default `new[i]` is i, so that the table is the inverse of `old`. An old number of −1 is
    ignored.
    """
    table = np.full(size + 1, -1)
    table[old] = np.arange(len(old)) if new is None else new
    return table[:size]


def values_at(comm: MPI.Intracomm, values: NDArray, positions: NDArray) -> NDArray:
    """Return the entries of a distributed array at global `positions`, which any rank may own.

    `values` is this rank's part of the array. The result has the shape of `positions`.
    """
    if comm.size == 1:
        return values[positions]
    wanted, order = np.unique(positions, return_inverse=True)
    with Scope() as scope:
        whole, part = scope.own(vector(comm, values)), scope.own(vector(MPI.COMM_SELF, wanted))
        rows = scope.own(
            PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        )
        scope.own(PETSc.Scatter().create(whole, rows, part, None)).scatter(whole, part)
        return part.array_r[order].reshape(positions.shape).astype(values.dtype)


def sent(comm: MPI.Intracomm, records: NDArray, ranks: NDArray) -> NDArray:
    """Send `records[i]` to rank `ranks[i]`, and return the records that this rank receives."""
    return np.concatenate(comm.alltoall([records[ranks == rank] for rank in range(comm.size)]))


def read(source: PETSc.Vec) -> NDArray:
    """Return the local values of a Vec, for reading only. Those of a VECNEST are concatenated."""
    if source.getType() != "nest":
        return source.array_r
    return np.concatenate([read(part) for part in source.getNestSubVecs()])


def write(values: NDArray, target: PETSc.Vec) -> None:
    """Copy `values` into the local part of a Vec, which may be a VECNEST."""
    if target.getType() != "nest":
        target.array_w[:] = values
        return
    parts = target.getNestSubVecs()
    pieces = np.split(values, np.cumsum([part.getLocalSize() for part in parts])[:-1])
    for piece, part in zip(pieces, parts, strict=True):
        write(piece, part)
    target.stateIncrease()


@contextmanager
def writing(target: PETSc.Vec) -> Iterator[NDArray]:
    """Yield an array that the caller fills with the new local values of `target`.

    This is the vector's own array. For a VECNEST it is a buffer, which is copied back afterwards.
    """
    if target.getType() != "nest":
        yield target.array_w
        return
    values = np.empty(target.getLocalSize())
    yield values
    write(values, target)


def orthonormal(comm: MPI.Intracomm, vectors: NDArray) -> NDArray:
    """Return an orthonormal basis of the rows of `vectors`, by two passes of Gram–Schmidt."""
    return _gram_schmidt(comm, _gram_schmidt(comm, vectors))


def _gram_schmidt(comm: MPI.Intracomm, vectors: NDArray) -> NDArray:
    """Orthonormalize the rows in their order, and drop the rows that depend on earlier ones.

    Unlike an SVD, this keeps the order, so that in a list of rigid motions the translations stay
    pure translations.
    """
    basis, count = np.empty(vectors.shape), 0
    for candidate in vectors:
        rest = candidate - allreduce(comm, basis[:count] @ candidate) @ basis[:count]
        length, before = np.sqrt(allreduce(comm, [rest @ rest, candidate @ candidate]))
        if length > _DEPENDENCE_TOLERANCE * before:
            np.divide(rest, length, out=basis[count])
            count += 1
    return basis[:count]
