"""Cycles of GMRES, until each field's estimated error is small and each equation is satisfied."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .cache import Experience
from .convergence import ConvergenceTest
from .fischer import FischerGuess
from .gmres import ArnoldiCycle
from .system import System
from .tolerances import Tolerances

_Reason = PETSc.KSP.ConvergedReason

# With a less precise recurrence the PC is not linear, or the operator has changed.
_LINEAR = 1e-8
# The recurrence stands for the true residual while it strays by less than this share of the limit.
_TRUSTED = 0.1
# Once it may have strayed by this multiple of its own size, to go on with it is wasted work.
_ASTRAY = 10
# After so many cycles in a row that lower the residual by less than this factor, none will.
_IDLE_CYCLES, _GAIN = 3, 1.1
# Newton's method may ask for less than our estimate of rounding. A step of zero would stall it.
_NEWTON_ITERATIONS = 2


@dataclass(frozen=True)
class Limits:
    atol: float
    divtol: float
    fewest: int
    most: int
    restart: int
    history: int
    """How many earlier corrections may be kept."""
    true_norm: bool
    """Whether the monitor and `atol` are for the true residual, and not the preconditioned one."""


Monitor = Callable[[int, float, NDArray, Callable[[], NDArray]], None]
"""Takes the count, the residual's norm, the estimated errors and a way to the iterate."""


class RestartedGMRES:
    """`run` returns PETSc's reason, and leaves the `solution`, its `errors` and any `failure`."""

    failure: str | None = None
    residual_norm = np.inf
    _allowance: ConvergenceTest
    _fresh: NDArray
    """The fields' preconditioned residuals, when they were last computed from the true one."""

    def __init__(
        self,
        system: System,
        goal: Tolerances,
        limits: Limits,
        experience: Experience,
        monitor: Monitor,
    ) -> None:
        self._system, self._goal, self._limits = system, goal, limits
        self._experience, self._monitor = experience, monitor
        self._fewest = max(limits.fewest, 0 if goal.is_final else _NEWTON_ITERATIONS)
        self._correction = np.zeros_like(goal.rhs)
        self.count = 0

    @property
    def solution(self) -> NDArray:
        return self._goal.solution(self._correction)

    @property
    def errors(self) -> NDArray:
        """Each field's estimated error, relative to the result."""
        return self._allowance.relative_errors()[:, 0]

    def run(self) -> int:
        try:
            return self._run()
        except FloatingPointError:
            return _Reason.DIVERGED_NANORINF

    def _run(self) -> int:
        z = self._start()
        self._report(lambda: self._correction)
        first, best, idle = self._fresh, self._fresh, 0
        while True:
            allowance = self._allowance
            if not self._is_done() and self.count < self._limits.most:
                z = self._cycle(z)
            r = self._system.residual(self._goal.rhs, self._correction)
            allowance.relax()
            if self._is_done():
                allowance.tighten_forcing_term(r)
            if not (self._is_done() and self._is_trusted()):
                z = self._refresh(r, z)
            if allowance.guess_is_in_the_way() and self._goal.start_anew():
                z = self._start()
                first, best = self._fresh, self._fresh
                continue
            if self._is_done() and self._is_balanced(r):
                return self._verdict()

            gained = allowance.excess(best) > _GAIN * allowance.excess(self._fresh)
            best, idle = (self._fresh, 0) if gained else (best, idle + 1)
            if idle == _IDLE_CYCLES:
                return self._verdict_on_stagnation(r)
            if allowance.excess(allowance.residuals) > self._limits.divtol * allowance.excess(
                first
            ):
                return self._fail(_Reason.DIVERGED_DTOL, "the residual grows")
            if self.count >= self._limits.most:
                return self._fail(_Reason.DIVERGED_MAX_IT, "ksp_max_it was reached")

    # Moving the iterate. Each returns its preconditioned residual z.

    def _start(self) -> NDArray:
        system, history = self._system, self._experience.history
        self._allowance = allowance = ConvergenceTest(system, self._goal, self._experience)
        self._correction, self._refreshed = np.zeros_like(self._correction), False
        z = system.precondition(self._goal.rhs)
        self._measure(z, find_rounding=False)
        self._fresh, self._moved = allowance.residuals, False
        if history is not None and not self._is_done():
            self._correction, z = history.project(system, z, allowance.allowed)
            self._measure(z, find_rounding=False)
            self._moved = True
        return z

    def _cycle(self, z: NDArray) -> NDArray:
        system, limits, experience = self._system, self._limits, self._experience
        allowance, origins = self._allowance, self._goal.origins(self._correction)
        first, known = allowance.residuals, allowance.known
        cycle = ArnoldiCycle(system, z, origins, allowance.allowed, limits.restart)
        while True:
            cycle.step(allowance.allowed)
            residuals = cycle.residual_norms()
            reduction = allowance.excess(first) / max(allowance.excess(residuals), 1e-300)
            allowance.known = experience.amplification = known.including(
                *cycle.secants(), reduction
            )
            allowance.follow(residuals, cycle.sizes())
            self.count += 1
            self._report(lambda: self._correction + cycle.correction())
            spent = cycle.needs_restart(allowance.allowed) or self.count >= limits.most
            if self._is_done() or spent or reduction * (experience.precision or 0) > _ASTRAY:
                break

        correction, left = cycle.correction(), cycle.residual()
        self._correction, self._moved = self._correction + correction, True
        if limits.history > 1 and reduction > 1:
            experience.history = experience.history or FischerGuess(limits.history, system)
            experience.history.add(system, correction, z - left, allowance.allowed)
        return left

    def _refresh(self, r: NDArray, expected: NDArray) -> NDArray:
        """Start from the true residual, and see how far the recurrence was from it."""
        if not self._moved:
            return expected
        system, experience, allowance = self._system, self._experience, self._allowance
        z = system.precondition(r)
        self._measure(z, find_rounding=True)
        if not self._refreshed:
            strayed = system.norms(z - expected)
            experience.precision = allowance.excess(strayed) / allowance.excess(self._fresh)
            if experience.precision > _LINEAR:
                experience.history = system.stand_in = None
        self._fresh, self._moved, self._refreshed = allowance.residuals, False, True
        return z

    def _measure(self, z: NDArray, find_rounding: bool) -> None:
        self._allowance.measure(z, self._correction)
        self._take_norm(lambda: self._correction)
        if (find_rounding or self._allowance.is_faint()) and not self._is_done():
            self._allowance.allow_for_rounding(self._correction)

    def _take_norm(self, correction: Callable[[], NDArray]) -> None:
        system, norms = self._system, self._allowance.residuals
        if self._limits.true_norm:
            norms = system.norms(self._goal.rhs - system.multiply(correction()))
        self.residual_norm = float(np.linalg.norm(norms))

    def _report(self, correction: Callable[[], NDArray]) -> None:
        self._take_norm(correction)
        goal = self._goal
        self._monitor(
            self.count, self.residual_norm, self.errors, lambda: goal.solution(correction())
        )

    # Stopping

    def meets_atol(self) -> bool:
        return self.residual_norm < self._limits.atol or not self.residual_norm

    def _is_done(self) -> bool:
        within = self._allowance.excess(self._allowance.residuals) <= 1 or self.meets_atol()
        return (within and self.count >= self._fewest) or not self.residual_norm

    def _is_trusted(self) -> bool:
        """Whether the recurrence is known to be precise enough to stand for the true z."""
        precision, allowance = self._experience.precision, self._allowance
        if not self._experience.unchanged or precision is None or allowance.unbalanced is not None:
            return False
        return precision * allowance.excess(self._fresh) < _TRUSTED

    def _is_balanced(self, r: NDArray) -> bool:
        return self.meets_atol() or self._allowance.is_balanced(r, self._correction)

    def _verdict(self) -> int:
        """Return the reason, once the residual is as small as was asked or as rounding allows."""
        if self.meets_atol():
            return _Reason.CONVERGED_ATOL
        if self.errors.max() <= self._goal.tolerances[0]:
            return _Reason.CONVERGED_RTOL
        # A field that is zero beside the others has only rounding to show.
        if self._allowance.errors_are_negligible():
            return _Reason.CONVERGED_ATOL
        return self._break_down()

    def _verdict_on_stagnation(self, r: NDArray) -> int:
        if self._allowance.settles_for(r):
            return self._verdict()
        promised = (self._allowance.relative_errors() <= self._goal.tolerances).all()
        return _Reason.CONVERGED_RTOL if promised and self._is_balanced(r) else self._break_down()

    def _break_down(self) -> int:
        return self._fail(
            _Reason.DIVERGED_BREAKDOWN,
            "the iteration gains nothing more. The system may be singular, so that it needs a "
            "boundary condition or its nullspace; rounding may not allow this ksp_rtol; or the "
            "preconditioner may be too weak",
        )

    def _fail(self, reason: int, cause: str) -> int:
        names, errors, asked = (
            self._system.names,
            self._allowance.relative_errors(),
            self._goal.tolerances,
        )
        of_change = int(errors[:, 0].max() <= asked[0] and errors[:, 1].max() > asked[1])
        worst = int(errors[:, of_change].argmax())
        fault = (
            f"{'the change in ' * of_change}{names[worst]} has an estimated relative error of "
            f"{errors[worst, of_change]:.0e}, where {asked[of_change]:.0e} was asked"
        )
        if (unbalanced := self._allowance.unbalanced) is not None:
            fault = f"the equation for {names[unbalanced]} is not satisfied"
        self.failure = f"{fault}, and {cause}"
        return reason
