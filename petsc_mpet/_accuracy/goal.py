"""What has to be right: a solve's result, and the result's change.

The iteration finds a correction d to a `start`. Under a nonlinear solver the result is what is left
of its state once the solution is subtracted. So, but for its sign,

    result = start − state + d,      change = start − before + d.
"""

import numpy as np
from numpy.typing import NDArray

from .._petsc import anywhere
from .._system import State
from .system import System

_PROMISED = np.array([100, 1e4])
"""Each field's error stays below these multiples of rtol times the result, and times its change."""
# The estimate aims lower, as it cannot know of slow modes that have not shown yet.
_SAFETY = 4
# Weights need a positive target, and the loosest Newton step still has to be a step.
_TARGETS = 1e-30, 1e-2


class Goal:
    def __init__(
        self,
        system: System,
        b: NDArray,
        rtol: float,
        *,
        guess: NDArray | None = None,
        iterate: NDArray | None = None,
        last: NDArray | None = None,
        state: State | None = None,
    ) -> None:
        """`iterate` is another method's, from the `guess`; `last` is this solver's last result."""
        self._system, self._b, self._state = system, system.solvable(b), state
        self.tolerances = _PROMISED * rtol
        self.targets = np.clip(self.tolerances / _SAFETY, *_TARGETS)
        self.is_final = state is None or state.final
        """Whether the result is the user's, and not a step on the way to it."""

        zero = np.zeros_like(b)
        self._subtracted = zero if state is None else system.sorted(state.values)
        self._before = guess = zero if guess is None else guess
        self._start_at(guess if iterate is None else iterate)
        if last is not None and not anywhere(system.comm, (guess - self._subtracted) * system.free):
            self._before = last + self._subtracted
            if iterate is None:
                self._start_at_the_better(guess, self._before)
        self._may_start_anew = state is None or state.replace is not None

    def origins(self, correction: NDArray) -> NDArray:
        """Return the result and its change, as rows."""
        solution = self.start + correction
        return np.array([solution - self._subtracted, solution - self._before])

    def magnitudes(self, correction: NDArray) -> NDArray:
        """Return the size of the numbers that are summed for each entry of the result."""
        return np.abs(self.start) + np.abs(self._subtracted) + np.abs(correction)

    def start_anew(self) -> bool:
        """Give up the guess, if that is possible and has not been done."""
        system, allowed = self._system, self._may_start_anew
        if allowed:
            if self._state is not None and self._state.replace is not None:
                cleared = np.where(system.free, 0, self._subtracted)
                b = self._state.replace(system.unsorted(cleared))
                self._b = system.solvable(system.sorted(b))
                self._before, self._subtracted = self._before - self._subtracted + cleared, cleared
            self._start_at(np.zeros_like(self._b))
        self._may_start_anew = False
        return allowed

    def guess_norms(self) -> NDArray:
        return self._system.norms(self.magnitudes(np.zeros(1)) * self._system.free)

    def _start_at(self, start: NDArray) -> None:
        self.start, self.rhs = start, self._b
        if anywhere(self._system.comm, start):
            self.rhs = self._system.residual(self._b, start)

    def _start_at_the_better(self, present: NDArray, other: NDArray) -> None:
        system, rhs = self._system, self.rhs
        self._start_at(other)
        old, new = (np.linalg.norm(system.imbalance(r) * system.scales) for r in (rhs, self.rhs))
        if not new < old:
            self.start, self.rhs = present, rhs
