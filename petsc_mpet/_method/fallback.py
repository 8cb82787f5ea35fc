"""The choice of the method for a system, and the switch to another method if a solve is too slow.

An MPET system starts with the *block factorization* (`composition.py`), and any other system with
the *monolithic method* (`monolithic/`), which is one multigrid cycle for all fields. The fallback
of the block factorization is the monolithic method, whose own fallback is a direct solver.
"""

from functools import cached_property

from petsc4py import PETSc

from .._options import Config
from .._petsc import Scope
from .._system import FrontEnd
from .composition import Composition
from .method import Method, Solvers
from .monolithic import VECTOR_FIELD_CANDIDATES, Monolithic, is_cheap_to_factor

# The unit of all costs is the time of one iteration of the block factorization, divided by the
# number of unknowns. Each pair below is the cost for each unknown, and Python's fixed overhead.
_BLOCK_ITERATION, _CYCLE_ITERATION, _SET_UP = (1, 15_000), (2.5, 15_000), (20, 75_000)
# By dimension, c and k in the cost c nᵏ of factoring n unknowns by nested dissection.
_FACTORIZATION = {1: (0, 1), 2: (0.2, 1.5), 3: (3e-3, 2)}
# By dimension, the cost of building an incomplete factor with multigrid, for each unknown.
_MULTIGRID_SET_UP = {1: 10, 2: 25, 3: 400}
# A typical iteration count of the monolithic method.
_CYCLE_ITERATIONS = 12

# Fewer iterations than these do not show the rate of convergence.
_MIN_ITERATIONS = 24


def method_for(pc: PETSc.PC, front_end: FrontEnd, config: Config, scope: Scope) -> Method:
    """Return the method with which a system starts."""
    if (why := front_end.fields.not_mpet) is not None:
        return Monolithic(pc, front_end, config, scope, f"as {why}")
    return Composition(pc, front_end, config, scope)


class Fallback:
    """Decides whether to replace `method` by its fallback, and builds the fallback."""

    def __init__(
        self, pc: PETSc.PC, config: Config, method: Method, form: str, solvers: Solvers
    ) -> None:
        self._front_end, self._max_factor_size = method.front_end, method.max_factor_size
        self._unknowns, settings = pc.getOperators()[0].getSize()[0], config.settings
        self._gauss_seidel_steps = solvers.solid.gauss_seidel_steps if solvers.solid else 0
        self._is_block_factorization = isinstance(method, Composition)
        if isinstance(method, Monolithic):
            is_possible = not method.is_direct and self._unknowns <= self._max_factor_size
        else:  # A user who has chosen a variant of the block factorization keeps that variant.
            is_possible = form == "triangular" and settings.network_solver == "auto"
            is_possible &= settings.long_waves and settings.eliminate is None
            is_possible &= not settings.omit_storage
        self._is_possible = is_possible and not config.inner

    def is_needed(self, count: int, expected: float) -> bool:
        """Return whether to switch, after `count` iterations of a solve that would take `expected`.

        Switching pays if the remaining iterations cost more than the next method's set-up and
        solve. The costs come from a model and not from a clock, so that runs are reproducible.
        """
        remaining = expected - count
        if not (self._is_possible and count >= _MIN_ITERATIONS):
            return False
        if not self._is_block_factorization:
            return remaining > self._cost(self._factorization(self._unknowns), 1)
        # The size of the degree-1 system takes work to find, so a lower bound is compared first.
        return remaining > self._cost(0, 1) and remaining > self._cost_of_the_cycle

    def method(self, pc: PETSc.PC, config: Config, scope: Scope) -> Method:
        """Return the fallback method."""
        slow = "the block factorization" if self._is_block_factorization else "the cycle"
        why = f"as {slow} would take too many iterations"
        is_direct = not self._is_block_factorization
        return Monolithic(pc, self._front_end, config, scope, why, is_direct, is_fallback=True)

    def _cost(self, coarse_set_up: float, iterations: float) -> float:
        """Return the next method's set-up and solve, in iterations of the present method."""
        block, cycle, set_up = (
            each * self._unknowns + overhead
            for each, overhead in (_BLOCK_ITERATION, _CYCLE_ITERATION, _SET_UP)
        )
        total = set_up + coarse_set_up + iterations * cycle
        return total / (block if self._is_block_factorization else cycle)

    def _factorization(self, size: int) -> float:
        constant, exponent = _FACTORIZATION[self._front_end.fields.dimension]
        return constant * size**exponent

    @cached_property
    def _cost_of_the_cycle(self) -> float:
        size = self._unknowns
        with Scope() as scope:
            for space in self._front_end.vector_spaces(scope):
                if space.prolongation:
                    fine, coarse = space.prolongation.nodal.getSize()
                    size -= space.prolongation.width * (fine - coarse)
        dimension = self._front_end.fields.dimension
        multigrid = _MULTIGRID_SET_UP[dimension]
        is_factored = is_cheap_to_factor(size, dimension, self._max_factor_size)
        set_up = self._factorization(size) if is_factored else multigrid * size
        if size == self._unknowns:
            return self._cost(set_up, 1 if is_factored else _CYCLE_ITERATIONS)
        # Where Gauss–Seidel has failed on the displacement, the cycle will need an incomplete
        # factor of the whole system as its smoother.
        if self._gauss_seidel_steps > VECTOR_FIELD_CANDIDATES[0].limit:
            set_up += multigrid * self._unknowns
        return self._cost(set_up, _CYCLE_ITERATIONS)
