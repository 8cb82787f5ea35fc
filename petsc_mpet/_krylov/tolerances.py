"""What has to be right: a solve's result, and the result's change.

The iteration finds a correction d to a `start`. Under a nonlinear solver the result is what is left
of its state once the solution is subtracted. So, but for its sign,

    result = start − state + d,      change = start − before + d.

Under Newton's method the change is that of the whole nonlinear solve. The step is a third thing to
get right, but only as far as Newton's own tests can tell.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import squares_of_sums
from .._petsc import allreduce, any_rank
from .._system import State
from .system import System

_PROMISED = np.array([100, 1e4])
"""Each field's error stays below these multiples of rtol times the result, and times its change."""
# The estimate aims lower, as it cannot know of slow modes that have not shown yet.
_SAFETY = 4
# Weights need a positive target, and the loosest Newton step still has to be a step.
_TARGETS = 1e-30, 1e-2
# The share of Newton's tolerance that a step may use up. The rest is for the nonlinear terms.
_NEWTON_SHARE = 0.5


class NewtonStart(NamedTuple):
    """The state and the residual's norm at the start of a nonlinear solve."""

    values: NDArray
    residual: float


class Tolerances:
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
        beginning: NewtonStart | None = None,
    ) -> None:
        """`iterate` is another method's, from the `guess`; `last` is this solver's last result.

        These vectors are whole, and a correction is short.
        """
        self._system, self._b = system, system.solvable(b)
        self.promised = _PROMISED * rtol
        self.targets = np.clip(self.promised / _SAFETY, *_TARGETS)
        self._newton = newton = None if state is None else state.newton
        self.is_a_step = newton is not None
        """Whether the result is only on the way to the user's."""

        zero = np.zeros_like(b)
        self._subtracted = zero if state is None else state.values
        self._before = guess = zero if guess is None else guess
        self._start_at(guess if iterate is None else iterate)
        free = ~system.layout.fixed
        if last is not None and not any_rank(system.comm, (guess != self._subtracted) & free):
            self._before = guess + system.without_null_space(last + self._subtracted - guess)
            if iterate is None:
                self._start_at_the_better(self._before)
        self._may_start_anew = state is None
        self._began: NDArray | None = None
        if newton is not None and newton.step and beginning is not None:
            self._began = beginning.values
            self._needed = needed = max(newton.rtol * beginning.residual, newton.atol)
            self._forcing = needed / max(system.norm(system.reduce(b)), needed, 1e-300)
        self._reduce()

    def solution(self, correction: NDArray) -> NDArray:
        whole = self._system.expand(correction)
        whole += self._start
        return whole

    def result(self, solution: NDArray) -> NDArray:
        return solution - self._subtracted

    def origins(self, correction: NDArray) -> NDArray:
        """Return the result, its change, and any step within that change, as rows."""
        return self._origins + correction

    def norms(self, correction: NDArray, error: NDArray | None = None) -> tuple[NDArray, NDArray]:
        """Return each field's in each of the `origins` plus any error, and in the `magnitudes`."""
        system = self._system
        squares = squares_of_sums(self._origins, self._summed, correction, error, system.fields)
        norms = np.sqrt(allreduce(system.comm, squares))
        return norms[:, :-1], norms[:, -1]

    def allowed_errors(self, sizes: NDArray) -> NDArray:
        """Return each field's, from its norm in each origin."""
        promised = (self.targets * sizes[:, :2]).min(axis=1)
        if self._began is None or self._newton is None:
            return promised
        result, change, step = np.linalg.norm(sizes, axis=0)
        if _SAFETY * step < max(self._newton.stol * result, self._newton.increment * change):
            return promised  # This step only confirms that Newton's method has converged.
        return np.minimum(promised, max(self.targets[1], self._forcing) * sizes[:, 2])

    def tighten_forcing_term(self, residual: NDArray) -> None:
        """Ask more of a step whose true residual would cost Newton's method another one."""
        if self._began is not None:
            norm, enough = self._system.norm(residual), _NEWTON_SHARE * self._needed
            self._forcing *= enough / norm / 2 if norm > enough else 1

    def magnitudes(self, correction: NDArray) -> NDArray:
        """Return the size of the numbers that are summed for each entry of the result."""
        return self._summed + np.abs(correction)

    def guess_norms(self) -> NDArray:
        return self._system.norms(self._summed * self._system.free)

    def start_anew(self) -> bool:
        """Give up the guess, unless that has been done or it is a nonlinear solver's state."""
        allowed = self._may_start_anew
        if allowed:
            self._start_at(np.zeros_like(self._b))
            self._reduce()
        self._may_start_anew = False
        return allowed

    def _reduce(self) -> None:
        result, step = self._start - self._subtracted, self._start - self._before
        whole = [result, step] if self._began is None else [result, result + self._began, step]
        self._origins = np.array(list(map(self._system.reduce, whole)))
        self._summed = self._system.reduce(np.abs(self._start) + np.abs(self._subtracted))

    def _start_at(self, guess: NDArray) -> None:
        self._start, self.rhs = self._system.start(self._b, guess)

    def _start_at_the_better(self, other: NDArray) -> None:
        system, present, rhs = self._system, self._start, self.rhs
        self._start_at(other)
        old, new = map(system.dual_norm, (rhs, self.rhs))
        if not new < old:
            self._start, self.rhs = present, rhs
