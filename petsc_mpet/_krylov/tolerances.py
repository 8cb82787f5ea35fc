"""The error that each field may have, relative to a solve's result and to the result's change.

The *accuracy guarantee* is that each field's error is below 100 `ksp_rtol` times that field's norm
in the result, and below 1e4 `ksp_rtol` times its norm in the change.

The iteration finds a correction d to a starting vector. For a plain KSP, the result is the
solution, and the *state* below is zero. A nonlinear solver subtracts the KSP's solution from its
own iterate, the state, and the result is then that new state. So, up to the sign,

    result = start − state + d,      change = start − reference + d.

The reference is the initial guess or, if that is zero, the KSP's previous result. From the second
step of Newton's method on, the change is measured from the state at which the nonlinear solve
began. The Newton step itself is then a third vector whose relative error is controlled, and its
tolerance is called the forcing term. These two or three vectors are called the *origins*, because
they are the vectors to which GMRES's further corrections are added.

A *whole* vector has all of this rank's rows. A *short* vector is in the ordering of `System`, with
one slice for each field, and may leave out the Dirichlet rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._kernels import squares_of_sums
from .._petsc import allreduce, any_rank
from .._system import State
from .system import System

# The accuracy guarantee: each field's error is below these multiples of ksp_rtol, relative to the
# result and to the result's change.
_GUARANTEE = np.array([100, 1e4])
# The iteration aims at errors this factor below the guarantee, because the error estimate misses
# slowly converging modes that GMRES has not yet found.
_SAFETY = 4
# GMRES divides by the targets, so they must be positive even if ksp_rtol is zero.
_MIN_TARGET = 1e-30
# The largest relative target. A loose ksp_rtol would otherwise allow an error as large as the
# change, so that a correction of zero would pass.
_MAX_TARGET = 1e-2
# The share of Newton's tolerance that the linear residual may use. The rest is for nonlinear terms.
_NEWTON_SHARE = 0.5
# A forcing term that was too loose is lowered by this multiple of the factor by which it missed.
_FORCING_MARGIN = 2
# Keeps the forcing term finite if Newton's residual and tolerance are both zero.
_TINY = 1e-300
# A start that exceeds the solution by this factor has noticeably more rounding error.
_LARGE_START = 10


class NewtonStart(NamedTuple):
    """The state and the residual's norm at the start of a nonlinear solve."""

    values: NDArray
    residual: float


class _Start(NamedTuple):
    values: NDArray
    """A whole vector, in which the rows that the iteration leaves out are already solved."""
    residual: NDArray
    """The short true residual of `values`."""


class _Forcing:
    """The forcing term: the relative accuracy that a Newton step needs to meet Newton's tolerance.

    It applies from the second step on.
    """

    def __init__(self, state: State, newton_start: NewtonStart, residual_norm: float) -> None:
        assert state.newton is not None
        self._newton, self.first_state = state.newton, newton_start.values
        self._tolerance = max(self._newton.rtol * newton_start.residual, self._newton.atol)
        self.term = self._tolerance / max(residual_norm, self._tolerance, _TINY)

    def only_confirms_convergence(self, sizes: NDArray) -> bool:
        """Return whether the step is so small that Newton's test on the step will be met.

        That test is relative to the iterate (`stol`), or to Newton's first step (`increment`), for
        which the change stands in. `sizes` has each field's norms of the three origins.
        """
        result, change, step = np.linalg.norm(sizes, axis=0)
        return _SAFETY * step < max(self._newton.stol * result, self._newton.increment * change)

    def tighten(self, residual_norm: float) -> None:
        """Lower the term if this linear residual uses more than its share of Newton's tolerance."""
        allowed = _NEWTON_SHARE * self._tolerance
        if residual_norm > allowed:
            self.term *= allowed / residual_norm / _FORCING_MARGIN


class Tolerances:
    """The start of one solve, and the target errors for any correction to that start.

    Parameters
    ----------
    system, b, rtol
        The system, its right-hand side and `ksp_rtol`. All vectors given here are whole.
    guess
        The KSP's initial guess; None stands for zero.
    iterate
        The iterate that another Krylov method has reached from `guess`. The solve starts there.
    previous_result
        The result of this KSP's previous solve.
    state
        The state of the nonlinear solver that will subtract the solution, if there is one.
    newton_start
        Where the present run of Newton's method began.
    """

    def __init__(
        self,
        system: System,
        b: NDArray,
        rtol: float,
        *,
        guess: NDArray | None = None,
        iterate: NDArray | None = None,
        previous_result: NDArray | None = None,
        state: State | None = None,
        newton_start: NewtonStart | None = None,
    ) -> None:
        self._system, self._b = system, system.solvable(b)
        self.guaranteed = _GUARANTEE * rtol
        """The guaranteed errors, relative to the result and to the result's change."""
        self.targets = np.clip(self.guaranteed / _SAFETY, _MIN_TARGET, _MAX_TARGET)
        """The relative errors that the iteration aims at."""
        self.is_newton_step = state is not None and state.newton is not None
        self.may_discard_guess = state is None
        """Whether the solve may restart from zero. Under a nonlinear solver that would not help,
        because the large state would still be part of the result.
        """

        self._state = np.zeros_like(b) if state is None else state.values
        self._reference = guess = np.zeros_like(b) if guess is None else guess
        self._start = self._given_start = self._start_at(guess if iterate is None else iterate)
        free = ~system.layout.fixed
        if previous_result is not None and not any_rank(system.comm, (guess != self._state) & free):
            self._reference = guess + system.without_null_space(
                previous_result + self._state - guess
            )
            if iterate is None:
                self._start = self._with_smaller_residual(
                    self._start, self._start_at(self._reference)
                )

        self._forcing: _Forcing | None = None
        if state is not None and state.newton is not None and state.newton.step and newton_start:
            self._forcing = _Forcing(state, newton_start, system.norm(system.reduce(b)))
        self._origins, self._magnitudes = self._short_vectors()

    @property
    def rhs(self) -> NDArray:
        """The short right-hand side of the equation for the correction."""
        return self._start.residual

    def solution(self, correction: NDArray) -> NDArray:
        """Return the whole solution for a short correction."""
        whole = self._system.expand(correction)
        whole += self._start.values
        return whole

    def result(self, solution: NDArray) -> NDArray:
        """Return the result, up to its sign, for a whole solution of the KSP."""
        return solution - self._state

    def origins(self, correction: NDArray) -> NDArray:
        """Return the vectors whose relative errors are controlled, for a short correction.

        They are the rows of the array: the result, its change and, from the second step of Newton's
        method on, that step. All are short vectors.
        """
        return self._origins + correction

    def magnitudes(self, correction: NDArray) -> NDArray:
        """Return the sum of the absolute values that are added to form each entry of the result."""
        return self._magnitudes + np.abs(correction)

    def norms(self, correction: NDArray, error: NDArray | None = None) -> tuple[NDArray, NDArray]:
        """Return each field's norms of the `origins` plus `error`, and of the `magnitudes`."""
        origins, magnitudes, system = self._origins, self._magnitudes, self._system
        squares = squares_of_sums(origins, magnitudes, correction, error, system.fields)
        norms = np.sqrt(allreduce(system.comm, squares))
        return norms[:, :-1], norms[:, -1]

    def target_errors(self, sizes: NDArray) -> NDArray:
        """Return the absolute error that each field aims at, given its norms of the `origins`."""
        errors = (self.targets * sizes[:, :2]).min(axis=1)
        if self._forcing is None or self._forcing.only_confirms_convergence(sizes):
            return errors
        return np.minimum(errors, max(self.targets[1], self._forcing.term) * sizes[:, 2])

    def tighten_forcing_term(self, residual: NDArray) -> None:
        """Lower the forcing term if this true residual would cost Newton's method another step."""
        if self._forcing is not None:
            self._forcing.tighten(self._system.norm(residual))

    def guess_norms(self) -> NDArray:
        """Return each field's norm of the magnitudes at the start, without the Dirichlet rows."""
        return self._system.norms(self._magnitudes * self._system.free)

    def discard_guess(self) -> None:
        """Start from zero instead. The change is still measured from the same reference."""
        self._start, self.may_discard_guess = self._start_at(np.zeros_like(self._b)), False
        self._origins, self._magnitudes = self._short_vectors()

    def previous_result_is_large(self, correction: NDArray) -> bool:
        """Return whether the start is the previous result, and far exceeds the solution.

        One field in which it does is enough.
        """
        if self._start is self._given_start:
            return False
        start, norms = self._system.reduce(self._start.values), self._system.norms
        return bool((norms(start) > _LARGE_START * norms(start + correction)).any())

    def move_start(self, correction: NDArray) -> None:
        """Make the corrected solution the start, with a newly computed residual.

        That removes the rounding error which the old start has left in the residual.
        """
        self._start = self._start_at(self.solution(correction))
        self._origins, self._magnitudes = self._short_vectors()

    def _short_vectors(self) -> tuple[NDArray, NDArray]:
        """Return the `origins` and the `magnitudes` for a correction of zero."""
        start, reduce = self._start.values, self._system.reduce
        result, step = start - self._state, start - self._reference
        origins = [result, step]
        if self._forcing is not None:
            origins = [result, result + self._forcing.first_state, step]
        return np.array([reduce(x) for x in origins]), reduce(np.abs(start) + np.abs(self._state))

    def _start_at(self, guess: NDArray) -> _Start:
        return _Start(*self._system.start(self._b, guess))

    def _with_smaller_residual(self, first: _Start, second: _Start) -> _Start:
        norm = self._system.dual_norm
        return second if norm(first.residual) > norm(second.residual) else first
