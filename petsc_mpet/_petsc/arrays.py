"""Arrays of which each rank holds a part: reductions, numbering and indexing."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

ROUNDING = 1e-14
"""What a sum of a matrix's entries may be off by, as a fraction of the diagonal entries in it."""
SHIFT = 1e-10
"""The fraction of its diagonal that makes a singular matrix definite, well above rounding."""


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


def numbering(comm: MPI.Intracomm, shape: tuple[int, ...]) -> NDArray:
    """Return the global numbers of this rank's entries of a distributed array."""
    count = int(np.prod(shape))
    return (comm.exscan(count) or 0) + np.arange(count).reshape(shape)


def vector(comm: MPI.Intracomm, values: NDArray) -> PETSc.Vec:
    """Return a vector with a copy of these local values."""
    return PETSc.Vec().createWithArray(np.array(values, dtype=float).ravel(), comm=comm)


def gather(values: NDArray, rows: NDArray) -> NDArray:
    """Return values[rows], and zero where a row is −1."""
    return np.append(values, np.zeros(1, values.dtype))[rows]


def spread(values: ArrayLike, rows: NDArray, size: int) -> NDArray:
    """Return the array of this size that has `values` at `rows`, leaving out rows of −1."""
    result = np.zeros(size + 1)
    result[rows] = values
    return result[:size]
