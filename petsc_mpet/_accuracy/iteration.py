"""Cycles of GMRES, until each field's estimated error is small and each equation is satisfied."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .balance import Balance
from .estimate import Amplification
from .experience import Experience
from .gmres import Cycle
from .goal import Goal
from .history import History
from .system import System

_Reason = PETSc.KSP.ConvergedReason

# A residual within this factor of a sample of its rounding error cannot be told from one.
_ROUNDING_SPREAD = 3
# Errors below this fraction of the numbers that are summed may be lost in rounding.
_NEAR_ROUNDING = 1e-12
# With a less precise recurrence the PC is not linear, or the operator has changed.
_LINEAR = 1e-8
# Cycles in a row that gain less than a tenth, after which none will.
_IDLE_CYCLES = 3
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


Monitor = Callable[[int, float, NDArray, Callable[[], NDArray]], None]
"""Takes the count, the residual's norm, the estimated errors and a way to the iterate."""


class Iteration:
    """`run` returns PETSc's reason, and leaves the `solution`, its `errors` and any `failure`."""

    failure: str | None = None
    _unbalanced: int | None
    _allowed: NDArray
    """Each field's preconditioned residual may be this large."""
    _fresh: NDArray
    """Its norms when it was last computed from the true one."""

    def __init__(
        self, system: System, goal: Goal, limits: Limits, experience: Experience, monitor: Monitor
    ) -> None:
        self._system, self._goal, self._limits = system, goal, limits
        self._experience, self._monitor = experience, monitor
        self._fewest = max(limits.fewest, 0 if goal.is_final else _NEWTON_ITERATIONS)
        self._known = experience.amplification or Amplification(system.scales, system.weakness)
        self._correction = np.zeros_like(goal.rhs)
        self.count = 0

    @property
    def solution(self) -> NDArray:
        return self._goal.solution(self._correction)

    @property
    def residual_norm(self) -> float:
        return float(np.linalg.norm(self._residuals))

    @property
    def errors(self) -> NDArray:
        """Each field's estimated error, relative to the result."""
        return self._relative_errors()[:, 0]

    def run(self) -> int:
        try:
            return self._run()
        except FloatingPointError:
            return _Reason.DIVERGED_NANORINF

    def _run(self) -> int:
        z = self._start()
        self._report(lambda: self.solution)
        first, best, idle = self._fresh, self._fresh, 0
        while True:
            if not self._is_done() and self.count < self._limits.most:
                z = self._cycle(z)
            r = self._system.residual(self._goal.rhs, self._correction)
            self._caution = 1.0  # It stood in for the true residual, which is now at hand.
            self._judge(self._residuals, self._sizes)
            if self._is_done():
                self._goal.tighten_by(r)
                self._judge(self._residuals, self._sizes)
            if not (self._is_done() and self._is_trusted()):
                z = self._refresh(r, z)
            if self._guess_is_in_the_way() and self._goal.start_anew():
                z = self._start()
                first, best = self._fresh, self._fresh
                continue
            if self._is_done() and self._is_balanced(r):
                return self._verdict()

            gained = self._excess(best) > 1.1 * self._excess(self._fresh)
            best, idle = (self._fresh, 0) if gained else (best, idle + 1)
            if idle == _IDLE_CYCLES:
                return self._verdict_on_stagnation(r)
            if self._excess(self._residuals) > self._limits.divtol * self._excess(first):
                return self._fail(_Reason.DIVERGED_DTOL, "the residual grows")
            if self.count >= self._limits.most:
                return self._fail(_Reason.DIVERGED_MAX_IT, "ksp_max_it was reached")

    # Moving the iterate. Each returns its preconditioned residual z.

    def _start(self) -> NDArray:
        system, history = self._system, self._experience.history
        self._correction, self._floor = np.zeros_like(self._correction), np.zeros(len(system.names))
        self._caution, self._unbalanced, self._refreshed = 1.0, None, False
        z = system.precondition(self._goal.rhs)
        self._measure(z, find_rounding=False)
        self._fresh, self._moved = self._residuals, False
        if history is not None and not self._is_done():
            self._correction, z = history.project(system, z, self._allowed)
            self._measure(z, find_rounding=False)
            self._moved = True
        return z

    def _cycle(self, z: NDArray) -> NDArray:
        system, limits, experience = self._system, self._limits, self._experience
        origins, first, known = self._goal.origins(self._correction), self._residuals, self._known
        cycle = Cycle(system, z, origins, self._allowed, limits.restart)
        while True:
            cycle.step(self._allowed)
            residuals = cycle.residual_norms()
            reduction = self._excess(first) / max(self._excess(residuals), 1e-300)
            self._known = experience.amplification = known.including(*cycle.secants(), reduction)
            self._judge(residuals, cycle.sizes())
            self.count += 1
            self._report(lambda: self._goal.solution(self._correction + cycle.correction()))
            spent = cycle.is_spent(self._allowed) or self.count >= limits.most
            astray = reduction * (experience.precision or 0) > 10
            if self._is_done() or spent or astray:
                break

        correction, left = cycle.correction(), cycle.residual()
        self._correction, self._moved = self._correction + correction, True
        if limits.history > 1 and reduction > 1:
            experience.history = experience.history or History(limits.history, system)
            experience.history.add(system, correction, z - left, self._allowed)
        return left

    def _refresh(self, r: NDArray, expected: NDArray) -> NDArray:
        """Start from the true residual, and see how far the recurrence was from it."""
        if not self._moved:
            return expected
        system, experience = self._system, self._experience
        z = system.precondition(r)
        self._measure(z, find_rounding=True)
        if not self._refreshed:
            strayed = system.norms(z - expected)
            experience.precision = self._excess(strayed) / self._excess(self._fresh)
            if experience.precision > _LINEAR:
                experience.history = system.stand_in = None
        self._fresh, self._moved, self._refreshed = self._residuals, False, True
        return z

    def _report(self, iterate: Callable[[], NDArray]) -> None:
        self._monitor(self.count, self.residual_norm, self.errors, iterate)

    # What each field is allowed

    def _measure(self, z: NDArray, find_rounding: bool) -> None:
        system, goal = self._system, self._goal
        residuals = system.norms(z)
        if not np.isfinite(residuals).all():
            raise FloatingPointError
        sizes = np.transpose([system.norms(x + z) for x in goal.origins(self._correction)])
        summed = goal.magnitudes(self._correction)
        self._magnitudes = system.norms(summed)
        self._judge(residuals, sizes)
        faint = goal.allowed_errors(sizes) < self._lost_beside(self._magnitudes)
        if (find_rounding or faint.any()) and not self._is_done():
            self._floor = _ROUNDING_SPREAD * self._rounding(summed)
            self._judge(residuals, sizes)

    def _lost_beside(self, magnitudes: NDArray) -> NDArray:
        """Return how much of each field the rounding of the largest may swamp."""
        return _NEAR_ROUNDING * (magnitudes * self._system.scales).max() / self._system.scales

    def _rounding(self, summed: NDArray) -> NDArray:
        """Return each field's part of the preconditioned residual that is rounding alone."""
        system, experience, magnitudes = self._system, self._experience, self._magnitudes
        if experience.rounding is not None:
            earlier, rounding = experience.rounding
            alike = np.minimum(magnitudes, earlier) + self._lost_beside(magnitudes)
            if (np.abs(magnitudes - earlier) <= alike).all():
                return rounding
        experience.rounding = magnitudes, system.norms(system.precondition(system.rounding(summed)))
        return experience.rounding[1]

    def _judge(self, residuals: NDArray, sizes: NDArray) -> None:
        """Take in the fields' preconditioned residuals, and the norms of result and change."""
        self._residuals, self._sizes, scales = residuals, sizes, self._system.scales[:, None]
        # A field that is exactly zero so far asks for nothing.
        largest = (np.maximum(sizes, residuals[:, None]) * scales).max() or 1
        errors = self._goal.allowed_errors(np.where(sizes > 0, sizes, largest / scales))
        floor = self._floor * np.sqrt(len(sizes))
        self._allowed_errors = np.maximum(errors, floor)
        self._allowed = np.maximum(self._known.allowed_residuals(errors), floor) / self._caution

    def _excess(self, residuals: NDArray) -> float:
        return float(np.linalg.norm(residuals / self._allowed))

    def _absolute_errors(self) -> NDArray:
        # Rounding is not made of the slowest modes, as what GMRES leaves is.
        significant = (self._residuals - self._floor * np.sqrt(len(self._floor))).clip(0)
        rounding = np.maximum(self._residuals - significant, self._floor / _ROUNDING_SPREAD)
        return np.maximum(
            self._known.errors(significant), np.sqrt(self._known.overall) * rounding / 2
        )

    def _relative_errors(self) -> NDArray:
        sizes = self._sizes[:, :2]
        return self._absolute_errors()[:, None] / np.where(sizes > 0, sizes, np.inf)

    # Stopping

    def _is_done(self) -> bool:
        within = self._excess(self._residuals) <= 1 or self.residual_norm < self._limits.atol
        return (within and self.count >= self._fewest) or not self.residual_norm

    def _is_trusted(self) -> bool:
        """Whether the recurrence is known to be precise enough to stand for the true z."""
        experience = self._experience
        if not experience.unchanged or experience.precision is None or self._unbalanced is not None:
            return False
        return experience.precision * self._excess(self._fresh) < 0.1

    def _is_balanced(self, r: NDArray) -> bool:
        """Check each equation, and ask that much more of the residual if one is not satisfied."""
        if self.residual_norm < self._limits.atol or not self.residual_norm:
            return True
        system = self._system
        self._magnitudes = system.norms(self._goal.magnitudes(self._correction))
        excess = self._balance().excess(
            system, system.imbalance(r), self._correction, self._allowed_errors, self._magnitudes
        )
        self._unbalanced = int(excess.argmax()) if excess.max() > 1 else None
        if self._unbalanced is not None:
            self._caution = 2 * excess.max() / self._excess(self._residuals)
            self._judge(self._residuals, self._sizes)
        return self._unbalanced is None

    def _balance(self) -> Balance:
        self._experience.balance = self._experience.balance or Balance(self._system)
        return self._experience.balance

    def _guess_is_in_the_way(self) -> bool:
        """Whether the result is so much smaller than the guess that their difference is lost."""
        # A guess within two decades of the result is as good as none, whatever the tolerance.
        target = max(self._goal.targets[0], 100 * _NEAR_ROUNDING)
        needed = np.maximum(target * self._sizes[:, 0], self._floor / 100)
        return bool((_NEAR_ROUNDING * self._goal.guess_norms() > needed).any())

    def _verdict(self) -> int:
        """Return the reason, once the residual is as small as was asked or as rounding allows."""
        if self.residual_norm < self._limits.atol or not self.residual_norm:
            return _Reason.CONVERGED_ATOL
        tolerance, scales = self._goal.tolerances[0], self._system.scales
        if self.errors.max() <= tolerance:
            return _Reason.CONVERGED_RTOL
        # A field that is zero beside the others has only rounding to show.
        norms = self._sizes[:, 0] if self._goal.is_final else self._magnitudes
        if (self._absolute_errors() * scales <= tolerance * (norms * scales).max()).all():
            return _Reason.CONVERGED_ATOL
        return self._break_down()

    def _verdict_on_stagnation(self, r: NDArray) -> int:
        if (self._system.imbalance(r) <= self._balance().rounding(self._magnitudes)).all():
            self._floor, self._unbalanced = np.maximum(self._floor, self._residuals), None
            return self._verdict()
        if (self._relative_errors() <= self._goal.tolerances).all() and self._is_balanced(r):
            return _Reason.CONVERGED_RTOL
        return self._break_down()

    def _break_down(self) -> int:
        return self._fail(
            _Reason.DIVERGED_BREAKDOWN,
            "the iteration gains nothing more. The system may be singular, so that it needs a "
            "boundary condition or its nullspace; rounding may not allow this ksp_rtol; or the "
            "preconditioner may be too weak",
        )

    def _fail(self, reason: int, cause: str) -> int:
        names, errors, asked = self._system.names, self._relative_errors(), self._goal.tolerances
        of_change = int(errors[:, 0].max() <= asked[0] and errors[:, 1].max() > asked[1])
        worst = int(errors[:, of_change].argmax())
        fault = (
            f"{'the change in ' * of_change}{names[worst]} has an estimated relative error of "
            f"{errors[worst, of_change]:.0e}, where {asked[of_change]:.0e} was asked"
        )
        if self._unbalanced is not None:
            fault = f"the equation for {names[self._unbalanced]} is not satisfied"
        self.failure = f"{fault}, and {cause}"
        return reason
