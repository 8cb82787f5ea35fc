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

# Work is counted in units of one iteration of the block form on one unknown.
_CYCLE_WORK = 3.5
"""The work for each unknown of one iteration of the monolithic cycle."""
_FACTOR_WORK = {1: (0, 1), 2: (0.2, 1.5), 3: (3e-3, 2)}
"""By dimension, c and k in the work c nᵏ of a factorization by nested dissection of n unknowns."""
_OVERHEAD = 15_000
"""Python's share of an iteration is as much work as this many unknowns."""
_SET_UP_ITERATIONS = 40
"""The rest of a method's set-up takes about as long as this many iterations of the present one."""
_CYCLE_ITERATIONS = 40
"""The iterations that the monolithic cycle is expected to take."""

# Fewer iterations than these do not show the rate of convergence.
_PROBATION = 24


def method_for(pc: PETSc.PC, front_end: FrontEnd, config: Config, scope: Scope) -> Method:
    if (why := front_end.fields.not_mpet) is not None:
        return Monolithic(pc, front_end, config, scope, f"as {why}")
    return Composition(pc, front_end, config, scope)


class Fallback:
    """The monolithic cycle if the block form is slow, and a plain factorization if the cycle is."""

    def __init__(self, pc: PETSc.PC, config: Config, method: Method, form: str) -> None:
        self._front_end, self._max_factor_size = method.front_end, method.max_factor_size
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
        """Return whether to switch, after `count` iterations of a solve that would take `expected`.

        Switching pays if the remaining iterations cost more than the next method's set-up and
        solve. The costs come from a model and not from a clock, so that runs are reproducible.
        """
        # The least cost is compared first, because the factor's size takes work to find.
        remaining = expected - count
        is_worth_asking = (
            self._is_possible and count >= _PROBATION and remaining > _SET_UP_ITERATIONS
        )
        return is_worth_asking and remaining > self._cost

    def method(self, pc: PETSc.PC, config: Config, scope: Scope) -> Method:
        slow = "the block form" if self._coarsens else "the cycle"
        why = f"as {slow} would take too many iterations"
        return Monolithic(pc, self._front_end, config, scope, why, self._coarsens, is_fallback=True)

    @cached_property
    def _cost(self) -> float:
        """The next method's set-up and solve, in iterations of the present method."""
        size = unknowns = allreduce(self._comm, len(self._front_end.fields.labels()))
        with Scope() as scope:
            for space in self._front_end.vector_spaces(scope) if self._coarsens else ():
                (fine, coarse), width = space.prolongation.nodal.getSize(), space.prolongation.width
                size -= width * (fine - coarse)
        if size > self._max_factor_size:
            return inf
        constant, exponent = _FACTOR_WORK[self._front_end.fields.dimension]
        factorization = constant * size**exponent / (unknowns + _OVERHEAD)
        if self._coarsens:
            return _SET_UP_ITERATIONS + factorization + _CYCLE_WORK * _CYCLE_ITERATIONS
        return _SET_UP_ITERATIONS + factorization / _CYCLE_WORK
