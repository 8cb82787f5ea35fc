"""The choice between the block form and the monolithic cycle, and the fallback if one is slow."""

from functools import cached_property

from petsc4py import PETSc

from .._options import Config
from .._petsc import Scope
from .._system import FrontEnd
from .composition import Composition
from .method import Method, Solvers
from .monolithic import Monolithic

# The costs are in units of one iteration of the block form on one unknown. The first of a pair is
# the cost for each unknown, and the second is Python's overhead, whatever the size.
_BLOCK_ITERATION, _CYCLE_ITERATION, _SET_UP = (1, 15_000), (3, 15_000), (40, 75_000)
_FACTORIZATION = {1: (0, 1), 2: (0.2, 1.5), 3: (3e-3, 2)}
"""By dimension, c and k in the cost c nᵏ of factoring n unknowns by nested dissection."""

# Fewer iterations than these do not show the rate of convergence.
_PROBATION = 24
# A cycle that is slower still would soon be replaced by a factorization.
_MOST_PREDICTED = 100


def method_for(pc: PETSc.PC, front_end: FrontEnd, config: Config, scope: Scope) -> Method:
    if (why := front_end.fields.not_mpet) is not None:
        return Monolithic(pc, front_end, config, scope, f"as {why}")
    return Composition(pc, front_end, config, scope)


class Fallback:
    """The monolithic cycle if the block form is slow, and a plain factorization if the cycle is."""

    def __init__(
        self, pc: PETSc.PC, config: Config, method: Method, form: str, solvers: Solvers
    ) -> None:
        self._front_end, self._max_factor_size = method.front_end, method.max_factor_size
        self._unknowns, settings = pc.getOperators()[0].getSize()[0], config.settings
        self._gauss_seidel_steps = solvers.solid.gauss_seidel_steps if solvers.solid else 0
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
        # The factor's size takes work to find, so the cost without it is compared first.
        remaining = expected - count
        if not (self._is_possible and count >= _PROBATION and remaining > self._cost(0)):
            return False
        size, has_sweeps = self._factor
        return size <= self._max_factor_size and remaining > self._cost(size, has_sweeps)

    def method(self, pc: PETSc.PC, config: Config, scope: Scope) -> Method:
        slow = "the block form" if self._coarsens else "the cycle"
        why = f"as {slow} would take too many iterations"
        return Monolithic(pc, self._front_end, config, scope, why, self._coarsens, is_fallback=True)

    def _cost(self, factor_size: int, has_sweeps: bool = False) -> float:
        """Return the next method's set-up and solve, in iterations of the present method."""
        block, cycle, set_up = (
            each * self._unknowns + overhead
            for each, overhead in (_BLOCK_ITERATION, _CYCLE_ITERATION, _SET_UP)
        )
        constant, exponent = _FACTORIZATION[self._front_end.fields.dimension]
        # The cycle smooths by Gauss–Seidel, whose steps the displacement's trial has measured.
        iterations = max(10, 0.6 * self._gauss_seidel_steps**2) if has_sweeps else 1
        total = set_up + constant * factor_size**exponent + min(iterations, _MOST_PREDICTED) * cycle
        return total / (block if self._coarsens else cycle)

    @cached_property
    def _factor(self) -> tuple[int, bool]:
        """The unknowns that the next method would factor, and whether it sweeps over the others."""
        size = self._unknowns
        with Scope() as scope:
            for space in self._front_end.vector_spaces(scope) if self._coarsens else ():
                (fine, coarse), width = space.prolongation.nodal.getSize(), space.prolongation.width
                size -= width * (fine - coarse)
        return size, size < self._unknowns
