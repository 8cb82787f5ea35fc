"""The choice between the block form and the monolithic cycle, and the fallback if one is slow."""

from functools import cached_property
from math import inf

from petsc4py import PETSc

from .._options import Config
from .._petsc import Scope, allreduce, mpi
from .._system import FrontEnd
from .composition import Composition
from .method import Method
from .monolithic import Monolithic

FALLBACK_LIMITS = 60, 300, inf
"""The most iterations of a solve, by the size of the factor that the next method would need."""

# This share of a limit shows the rate, and leaves the next method room for its own iterations.
_PROBATION = 0.4


def method_for(pc: PETSc.PC, front_end: FrontEnd, config: Config, scope: Scope) -> Method:
    if (why := front_end.fields.not_mpet) is not None:
        return Monolithic(pc, front_end, config, scope, f"as {why}")
    return Composition(pc, front_end, config, scope)


class Fallback:
    """The monolithic cycle if the block form is slow, and a plain factorization if the cycle is."""

    def __init__(self, pc: PETSc.PC, config: Config, method: Method, form: str) -> None:
        self._front_end, self._factor_sizes = method.front_end, method.max_factor_size
        self._comm, settings = mpi(pc), config.settings
        self._coarsens = isinstance(method, Composition)
        if isinstance(method, Monolithic):
            is_possible = method.has_vector_spaces
        else:  # A user who has chosen among the block form's variants gets that variant.
            is_possible = form == "triangular" and settings.network_solver == "auto"
            is_possible &= settings.long_waves and settings.eliminate is None
            is_possible &= not settings.omit_storage
        self._is_possible = is_possible and not config.inner

    def is_needed(self, count: int, expected: float) -> bool:
        """Return whether to switch, after `count` of a solve's `expected` iterations."""

        def exceeds_the_limit(size: int) -> bool:
            limit = inf
            return expected > limit and count >= _PROBATION * limit

        # The lowest limit comes first, because the factor's size takes work to find.
        return self._is_possible and exceeds_the_limit(0) and exceeds_the_limit(self._size)

    def method(self, pc: PETSc.PC, config: Config, scope: Scope) -> Method:
        slow = "the block form" if self._coarsens else "the cycle"
        why = f"as {slow} would take too many iterations"
        return Monolithic(pc, self._front_end, config, scope, why, self._coarsens, is_fallback=True)

    @cached_property
    def _size(self) -> int:
        """The unknowns that the next method would factor."""
        size = allreduce(self._comm, len(self._front_end.fields.labels()))
        with Scope() as scope:
            for space in self._front_end.vector_spaces(scope) if self._coarsens else ():
                (fine, coarse), width = space.prolongation.nodal.getSize(), space.prolongation.width
                size -= width * (fine - coarse)
        return int(size)
