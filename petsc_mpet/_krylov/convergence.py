"""What each field's preconditioned residual is, what it may be, and the errors that follow."""

import numpy as np
from numpy.typing import NDArray

from .backward_error import BackwardErrorTest
from .cache import Experience
from .estimate import InverseNormEstimate
from .system import System
from .tolerances import Tolerances

# A residual within this factor of a sample of its rounding error cannot be told from one.
_ROUNDING_SPREAD = 3
# Errors below this fraction of the numbers that are summed may be lost in rounding.
_NEAR_ROUNDING = 1e-12
# A guess within this factor of the result is as good as none, whatever the tolerance.
_HARMLESS_GUESS = 100
# A limit that is lowered to just what was missed would be missed again.
_MARGIN = 2


class ConvergenceTest:
    """The first part of the stopping rule, which the second may tighten."""

    residuals: NDArray
    """Each field's norm of the preconditioned residual."""
    allowed: NDArray
    """It may be this large."""
    unbalanced: int | None = None
    """The equation that the last check has found unsatisfied, if any."""

    def __init__(self, system: System, goal: Tolerances, experience: Experience) -> None:
        self._system, self._goal, self._experience = system, goal, experience
        self._floor, self._caution = np.zeros(len(system.names)), 1.0
        self.known = experience.amplification or InverseNormEstimate(system.scales, system.weakness)

    def measure(self, z: NDArray, correction: NDArray) -> None:
        """Take in an iterate and its preconditioned residual."""
        system, goal = self._system, self._goal
        residuals = system.norms(z)
        if not np.isfinite(residuals).all():
            raise FloatingPointError
        self._magnitudes = system.norms(goal.magnitudes(correction))
        self.follow(
            residuals, np.transpose([system.norms(x + z) for x in goal.origins(correction)])
        )

    def follow(self, residuals: NDArray, sizes: NDArray) -> None:
        """Take in the fields' norms alone: of the residual, and of the result and its change."""
        self.residuals, self._sizes = residuals, sizes
        self._update()

    def excess(self, residuals: NDArray) -> float:
        return float(np.linalg.norm(residuals / self.allowed))

    def _update(self) -> None:
        sizes, scales = self._sizes, self._system.scales[:, None]
        # A field that is exactly zero so far asks for nothing.
        largest = (np.maximum(sizes, self.residuals[:, None]) * scales).max() or 1
        errors = self._goal.allowed_errors(np.where(sizes > 0, sizes, largest / scales))
        floor = self._floor * np.sqrt(len(sizes))
        self._allowed_errors = np.maximum(errors, floor)
        self.allowed = np.maximum(self.known.allowed_residuals(errors), floor) / self._caution

    # Rounding

    def is_faint(self) -> bool:
        """Whether rounding may swamp the error that some field is allowed."""
        return bool((self._goal.allowed_errors(self._sizes) < self._swamped()).any())

    def allow_for_rounding(self, correction: NDArray) -> None:
        """Ask no field for less than what rounding alone leaves of its residual."""
        system, experience, magnitudes = self._system, self._experience, self._magnitudes
        earlier, rounding = experience.rounding or (magnitudes, None)
        alike = np.abs(magnitudes - earlier) <= np.minimum(magnitudes, earlier) + self._swamped()
        if rounding is None or not alike.all():
            sample = system.rounding(self._goal.magnitudes(correction))
            rounding = system.norms(system.precondition(sample))
            experience.rounding = magnitudes, rounding
        self._floor = _ROUNDING_SPREAD * rounding
        self._update()

    def settles_for(self, r: NDArray) -> bool:
        """Take the present residual for the floor, if rounding explains the true one."""
        if not (self._system.imbalance(r) <= self._balance().rounding(self._magnitudes)).all():
            return False
        self._floor, self.unbalanced = np.maximum(self._floor, self.residuals), None
        return True

    def guess_is_in_the_way(self) -> bool:
        """Whether the result is so much smaller than the guess that their difference is lost."""
        target = max(self._goal.targets[0], _HARMLESS_GUESS * _NEAR_ROUNDING)
        needed = np.maximum(target * self._sizes[:, 0], self._floor / _HARMLESS_GUESS)
        return bool((_NEAR_ROUNDING * self._goal.guess_norms() > needed).any())

    def _swamped(self) -> NDArray:
        """Return how much of each field the rounding of the largest may swamp."""
        scales = self._system.scales
        return _NEAR_ROUNDING * (self._magnitudes * scales).max() / scales

    # The true residual r

    def relax(self) -> None:
        """Drop the caution that stood in for r, once that is at hand."""
        self._caution = 1.0
        self._update()

    def tighten_forcing_term(self, r: NDArray) -> None:
        self._goal.tighten_by(r)
        self._update()

    def is_balanced(self, r: NDArray, correction: NDArray) -> bool:
        """Check each equation, and ask that much more of the residual if one is not satisfied."""
        system = self._system
        self._magnitudes = system.norms(self._goal.magnitudes(correction))
        excess = self._balance().excess(
            system, system.imbalance(r), correction, self._allowed_errors, self._magnitudes
        )
        self.unbalanced = int(excess.argmax()) if excess.max() > 1 else None
        if self.unbalanced is not None:
            self._caution = _MARGIN * excess.max() / self.excess(self.residuals)
            self._update()
        return self.unbalanced is None

    def _balance(self) -> BackwardErrorTest:
        self._experience.balance = self._experience.balance or BackwardErrorTest(self._system)
        return self._experience.balance

    # The estimated errors

    def relative_errors(self) -> NDArray:
        """Return each field's, relative to the result and to its change."""
        sizes = self._sizes[:, :2]
        return self._absolute_errors()[:, None] / np.where(sizes > 0, sizes, np.inf)

    def errors_are_negligible(self) -> bool:
        """Whether they are within the tolerance of the largest field, if not of their own."""
        norms = self._sizes[:, 0] if self._goal.is_final else self._magnitudes
        scales, tolerance = self._system.scales, self._goal.tolerances[0]
        return bool((self._absolute_errors() * scales <= tolerance * (norms * scales).max()).all())

    def _absolute_errors(self) -> NDArray:
        # Rounding is not made of the slowest modes, as what GMRES leaves is.
        significant = (self.residuals - self._floor * np.sqrt(len(self._floor))).clip(0)
        rounding = np.maximum(self.residuals - significant, self._floor / _ROUNDING_SPREAD)
        return np.maximum(
            self.known.errors(significant), np.sqrt(self.known.overall) * rounding / 2
        )
