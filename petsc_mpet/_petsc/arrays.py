"""Arrays of which each rank holds a part: reductions, numbering and indexing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .ownership import Scope

ROUNDING = 1e-14
"""What a sum of a matrix's entries may be off by, as a fraction of the diagonal entries in it."""
SHIFT = 1e-10
"""The fraction of its diagonal that makes a singular matrix definite, well above rounding."""
# What Gram–Schmidt leaves of a vector that depends on the others is rounding.
_INDEPENDENT = 1e-10


def mpi(thing: PETSc.Object) -> MPI.Intracomm:
    return thing.comm.tompi4py()


def allreduce(comm: MPI.Intracomm, local: ArrayLike, operation: MPI.Op = MPI.SUM) -> Any:
    """Reduce a number or an array over the ranks."""
    # A copy could keep the explicit byte order of PETSc's arrays, which mpi4py 3 refuses.
    result = np.empty(np.shape(local))
    result[...] = local
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result[()]


def any_rank(comm: MPI.Intracomm, local: ArrayLike) -> bool:
    return bool(allreduce(comm, np.any(local)))


def extremes(comm: MPI.Intracomm, local: NDArray) -> tuple[Any, Any]:
    """Return the least and the greatest of each column, over all ranks."""
    local = np.asarray(local, float)  # numpy's sums of no entries are integers.
    least = allreduce(comm, local.min(axis=0, initial=np.inf), MPI.MIN)
    return least, allreduce(comm, local.max(axis=0, initial=-np.inf), MPI.MAX)


def random_vector(comm: MPI.Intracomm, shape: int | tuple[int, ...]) -> NDArray:
    """Return reproducible values in (−1, 1)."""
    return np.random.default_rng(comm.rank).uniform(-1, 1, shape)


def numbering(comm: MPI.Intracomm, shape: tuple[int, ...]) -> NDArray:
    """Return the global numbers of this rank's entries of a distributed array."""
    count = int(np.prod(shape))
    return (comm.exscan(count) or 0) + np.arange(count).reshape(shape)


def vector(comm: MPI.Intracomm, values: NDArray) -> PETSc.Vec:
    """Return a vector with a copy of these local values."""
    return PETSc.Vec().createWithArray(np.array(values, dtype=float).ravel(), comm=comm)


def null_space(comm: MPI.Intracomm, basis: NDArray, scope: Scope) -> PETSc.NullSpace:
    """Return the span of these orthonormal rows."""
    vectors = [scope.own(vector(comm, row)) for row in basis]
    return scope.own(PETSc.NullSpace().create(vectors=vectors, comm=comm))


def without_null_space(space: PETSc.NullSpace, values: NDArray) -> NDArray:
    """Return this rank's values with their component in the null space removed."""
    with Scope() as scope:
        # PETSc needs a vector of the same type as the basis vectors, which may be nests.
        basis = list(map(scope.own, space.getVecs()))
        work = scope.own(basis[0].duplicate() if basis else vector(mpi(space), values))
        write(values, work)
        space.remove(work)
        return read(work).copy()


def gather(values: NDArray, rows: NDArray) -> NDArray:
    """Return values[rows], and zero where a row is −1."""
    return np.append(values, np.zeros(1, values.dtype))[rows]


def scatter(values: ArrayLike, rows: NDArray, size: int) -> NDArray:
    """Return the array of this size that has `values` at `rows`, leaving out rows of −1."""
    result = np.zeros(size + 1)
    result[rows] = values
    return result[:size]


def values_at(comm: MPI.Intracomm, values: NDArray, positions: NDArray) -> NDArray:
    """Return a distributed array's values at global positions, which any rank may own."""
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
    """Send each record to its rank, and return those that have come to this one."""
    return np.concatenate(comm.alltoall([records[ranks == rank] for rank in range(comm.size)]))


def read(source: PETSc.Vec) -> NDArray:
    """Return a vector's local values, which a nested one holds in pieces."""
    if source.getType() != "nest":
        return source.array_r
    return np.concatenate([read(part) for part in source.getNestSubVecs()])


def write(values: NDArray, target: PETSc.Vec) -> None:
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
    """Yield an array to fill with a vector's local values: its own, unless it is nested."""
    if target.getType() != "nest":
        yield target.array_w
        return
    values = np.empty(target.getLocalSize())
    yield values
    write(values, target)


def orthonormal(comm: MPI.Intracomm, vectors: NDArray) -> NDArray:
    return _gram_schmidt(comm, _gram_schmidt(comm, vectors))


def _gram_schmidt(comm: MPI.Intracomm, vectors: NDArray) -> NDArray:
    """Gram–Schmidt, which keeps translations apart from rotations and drops what is dependent."""
    basis, count = np.empty(vectors.shape), 0
    for candidate in vectors:
        rest = candidate - allreduce(comm, basis[:count] @ candidate) @ basis[:count]
        length, before = np.sqrt(allreduce(comm, [rest @ rest, candidate @ candidate]))
        if length > _INDEPENDENT * before:
            np.divide(rest, length, out=basis[count])
            count += 1
    return basis[:count]
