"""Destroy parallel objects on all ranks together, not when Python's garbage collector runs.

The collector runs at a different time on each rank, for example after rank 0 has compiled a form.
If it frees a solver of legacy FEniCS or DOLFINx, the library's destructor calls `KSPDestroy` or
`SNESDestroy` at once. That rank alone then destroys the preconditioner's inner solvers, and returns
hypre's communicators to PETSc's pool. At the next set-up that rank reuses a communicator from the
pool, while the other ranks wait for it in `MPI_Comm_dup`, and the program hangs.

petsc4py defers the destruction of its own objects for this reason, and this module does the same
for the objects that this package uses. It keeps one more reference to each object. `release_unused`
drops that reference once the object is unused on every rank. On a single rank nothing is deferred.
"""

import weakref
from collections import defaultdict
from typing import Generic, Protocol, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..._petsc import allreduce, from_handle, mpi

_Value = TypeVar("_Value")


class _Reference(Protocol):
    """The extra reference that keeps one object alive."""

    def is_unused(self) -> bool:
        """Return whether nothing else on this rank uses the object."""

    def release(self) -> None: ...


_references: defaultdict[tuple[int, ...], list[_Reference]] = defaultdict(list)
"""The references of each group of ranks, in the order of creation, which is the same on each."""


class Deferred(Generic[_Value]):
    """A holder for a value that contains a library's parallel objects, such as solvers or spaces.

    The value is dropped by the first `release_unused` after this holder has been freed on all
    ranks. The value must not refer to the holder's owner, because the owner could then never be
    freed. Creating a holder is collective.
    """

    def __init__(self, comm: MPI.Intracomm, value: _Value) -> None:
        self.value = value
        release_unused(comm)
        if comm.size > 1:
            _references[_ranks_of(comm)].append(_PythonReference(self))


def defer_destruction(thing: PETSc.Object) -> None:
    """Keep a PETSc object alive until `release_unused` finds it unused on all ranks. Collective."""
    release_unused(comm := mpi(thing))
    if comm.size > 1:
        references = _references[_ranks_of(comm)]
        if not any(isinstance(x, _PETScReference) and x.handle == thing.handle for x in references):
            references.append(_PETScReference(thing))


def release_unused(comm: MPI.Intracomm) -> None:
    """Destroy the deferred objects of the ranks of `comm` that no rank still uses. Collective."""
    if comm.size == 1:
        # petsc4py 3.18 defers destruction even on one rank, and never cleans up by itself.
        PETSc.garbage_cleanup(comm)
        return
    references = _references[_ranks_of(comm)]
    while references:  # Releasing a solver leaves its PC unused, for the next pass.
        unused = allreduce(comm, np.array([x.is_unused() for x in references], int), MPI.MIN)
        if not unused.any():
            return
        released = [references[k] for k in np.flatnonzero(unused)]
        references[:] = [references[k] for k in np.flatnonzero(unused == 0)]
        for reference in released:
            reference.release()


def _ranks_of(comm: MPI.Intracomm) -> tuple[int, ...]:
    """Return the numbers that the ranks of `comm` have in `COMM_WORLD`.

    The communicator itself is no use as a key, because each mesh has its own duplicate of it.
    """
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = MPI.Group.Translate_ranks(group, range(comm.size), world)
    group.Free()
    world.Free()
    return tuple(ranks)


class _PythonReference:
    """Keeps the value of a `Deferred` alive. The value is unused once the holder has been freed."""

    def __init__(self, holder: Deferred) -> None:
        self._holder, self._value = weakref.ref(holder), holder.value

    def is_unused(self) -> bool:
        return self._holder() is None

    def release(self) -> None:
        del self._value


class _PETScReference:
    """One count in the reference counter of a PETSc object.

    It keeps only the C handle, since a petsc4py wrapper would keep the user's callbacks reachable.
    """

    def __init__(self, thing: PETSc.Object) -> None:
        self.handle = thing.handle
        thing.incRef()

    def is_unused(self) -> bool:
        wrapper = from_handle(self.handle)
        others = wrapper.getRefCount() - 2  # Subtract this reference and the wrapper's.
        PETSc.Object.destroy(wrapper)
        return not others

    def release(self) -> None:
        wrapper = from_handle(self.handle)
        wrapper.decRef()
        PETSc.Object.destroy(wrapper)
