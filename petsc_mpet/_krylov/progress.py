"""Detection of divergence and stagnation between the cycles of restarted GMRES.

A cycle is a run from one restart to the next, and z is the preconditioned residual.
"""

from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from .convergence import ResidualTest
from .iteration import Cycle, Iteration

# A cycle counts as idle unless it reduces the residual by at least this factor.
_MIN_GAIN = 1.1
# The iteration has stagnated after this many idle cycles in a row.
_MAX_IDLE_CYCLES = 3


class Stop(Enum):
    """Why GMRES has stopped."""

    SMALL_ERROR = auto()
    """The estimated error is small."""
    IN_DOUBT = auto()
    """The estimated error and the backward error are small, but the estimate may be wrong."""
    ATOL = auto()
    """The residual norm is positive and below `ksp_atol`, or the true residual is zero."""
    GUESS_TOO_LARGE = auto()
    """The initial guess is so large that the solution is lost in the rounding of the guess."""
    STAGNATION = auto()
    DIVERGENCE = auto()
    MAX_IT = auto()
    """`ksp_max_it` is reached, or the solve was aborted so that the solvers can be rebuilt."""


def has_gained(test: ResidualTest, before: NDArray, after: NDArray) -> bool:
    """Return whether z has fallen by more than `_MIN_GAIN`, in the present norm of `test`."""
    return test.excess(before) > _MIN_GAIN * test.excess(after)


class Progress:
    """Watches the preconditioned residual of one `Iteration` from cycle to cycle."""

    def __init__(self, iteration: Iteration) -> None:
        self._iteration = iteration
        self._best, self._idle_cycles = iteration.gap.computed_norms, 0
        self._growth = 1.0

    def record(self, cycle: Cycle) -> None:
        """Record the factor by which the cycle that has just ended has changed the residual.

        The factor is taken in the norm that this cycle has minimised, so it exceeds 1 only if
        GMRES's recurrence was wrong. In any other norm a correct cycle may raise the residual
        without bound, because GMRES neglects a field for as long as that field has little weight.

        A cycle counts only if it began with a z that was computed from the true residual. The z of
        an initial guess from earlier solves can be far too small, if the operator has changed
        since.
        """
        if not cycle.began_with_computed_z:
            return
        before, after = (
            float(np.linalg.norm(norms / cycle.allowed))
            for norms in (cycle.initial_norms, self._iteration.test.residuals)
        )
        self._growth *= after / before if before else 1

    def assess(self) -> Stop | None:
        """Return the reason, if any, not to run another cycle. Call this once for each cycle."""
        counter, norms = self._iteration.counter, self._iteration.gap.computed_norms
        if has_gained(self._iteration.test, self._best, norms):
            self.forget_stagnation()
        else:
            self._idle_cycles += 1

        if self._growth > counter.limits.divtol:
            return Stop.DIVERGENCE
        if counter.is_exhausted:
            return Stop.MAX_IT
        return Stop.STAGNATION if self._idle_cycles >= _MAX_IDLE_CYCLES else None

    def forget_stagnation(self) -> None:
        """Reset the count of idle cycles, and compare later cycles with the present residual."""
        self._best, self._idle_cycles = self._iteration.gap.computed_norms, 0
