"""The block form for an MPET system, the monolithic cycle for any other, and the last resorts."""

from functools import cached_property

from petsc4py import PETSc

from .._options import Settings
from .._petsc import Scope, allreduce, mpi
from .._system import FrontEnd
from .candidates import candidates
from .composition import Composition
from .method import Method
from .monolithic import Monolithic

# This share of a limit shows the rate, and leaves the next method room for its own iterations.
_PROBATION = 0.4


def method_for(pc: PETSc.PC, front_end: FrontEnd, settings: Settings) -> Method:
    if (why := front_end.fields.not_mpet) is not None:
        return Monolithic(pc, front_end, settings, f"as {why}")
    return Composition(pc, front_end, settings)


class Resort:
    """The monolithic cycle if the block form is slow, and a plain factorization if the cycle is."""

    def __init__(
        self, pc: PETSc.PC, front_end: FrontEnd, settings: Settings, method: Method
    ) -> None:
        self._front_end, self._settings, self._method = front_end, settings, method
        self._comm = mpi(pc)
        self._coarsens = isinstance(method, Composition)

    def is_needed(self, count: int, expected: float) -> bool:
        """Whether it is for a solve that has taken so many iterations, and will take those."""
        settings, method = self._settings, self._method
        if not self._exceeds_the_limit(count, expected, size=0):
            return False
        if self._coarsens:
            is_ours = settings.network_solver == "auto" and settings.long_waves
            is_ours &= settings.eliminate is None and not settings.omit_storage
        else:
            is_ours = isinstance(method, Monolithic) and method.has_sweeps
        return (
            is_ours
            and not method.fluid.is_tuned
            and self._exceeds_the_limit(count, expected, self._size)
        )

    def method(self, pc: PETSc.PC) -> Method:
        slow = "the block form" if self._coarsens else "the cycle"
        why = f"as {slow} would take too many iterations"
        return Monolithic(
            pc, self._front_end, self._settings, why, self._coarsens, is_a_resort=True
        )

    def _exceeds_the_limit(self, count: int, expected: float, size: int) -> bool:
        limit = candidates("whole system", size, self._method.fluid)[0].max_steps
        return expected > limit and count >= _PROBATION * limit

    @cached_property
    def _size(self) -> int:
        """The unknowns that it would factor."""
        size = allreduce(self._comm, len(self._front_end.fields.labels()))
        with Scope() as scope:
            for space in self._front_end.vector_spaces(scope) if self._coarsens else ():
                (fine, coarse), width = space.prolongation.nodal.getSize(), space.prolongation.width
                size -= width * (fine - coarse)
        return int(size)
