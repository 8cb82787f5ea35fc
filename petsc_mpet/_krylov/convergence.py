"""What each field's preconditioned residual is, what it may be, and the errors that follow."""

import numpy as np
from numpy.typing import NDArray

from .backward_error import BackwardErrorTest
from .cache import Roundoff, SystemRecord
from .estimate import InverseNormEstimate
from .system import System
from .tolerances import Tolerances

# A residual within this factor of a sample of its rounding error cannot be told from one.
_ROUNDING_SPREAD = 3
# Errors below this fraction of the numbers that are summed may be lost in rounding.
_NEAR_ROUNDING = 1e-12
# A guess within this factor of the result is as good as none, whatever the tolerance.
_HARMLESS_GUESS = 100
# A field within this factor of its residual's rounding has no digit that is right.
_NO_DIGITS = 10
# A limit that is lowered to just what was missed would be missed again.
_MARGIN = 2


class ResidualTest:
    """A limit on each field's norm of the preconditioned residual z."""

    residuals: NDArray
    allowed: NDArray
    sizes: NDArray
    """Each field's norm in each of the vectors that the iteration adds to."""

    def __init__(self, system: System, record: SystemRecord) -> None:
        self._system, self._record = system, record

    @property
    def estimate(self) -> InverseNormEstimate:
        system = self._system
        return self._record.estimate or InverseNormEstimate(system.scales, system.inverse_norm)

    def follow(self, residuals: NDArray, sizes: NDArray) -> None:
        self.residuals, self.sizes = residuals, sizes
        self.allowed = self._allowed()

    def excess(self, residuals: NDArray) -> float:
        return float(np.linalg.norm(residuals / self.allowed))

    def is_met(self) -> bool:
        return self.excess(self.residuals) <= 1

    def _allowed(self) -> NDArray:
        raise NotImplementedError


class ConvergenceTest(ResidualTest):
    """The limit that the promise sets, which the true residual may tighten and rounding loosen."""

    unsatisfied: int | None = None
    """The equation that has failed the last check of the true residual, if any."""
    reached: NDArray
    """The residuals by the recurrence, which goes on below the rounding of a true one."""
    magnitudes: NDArray
    """Each field's norm of the numbers that are summed for it."""

    def __init__(self, system: System, tolerances: Tolerances, record: SystemRecord) -> None:
        super().__init__(system, record)
        self._tolerances, self._caution = tolerances, 1.0
        self.reached = zeros = np.zeros(len(system.names))
        self.roundoff = Roundoff(zeros, zeros)

    def take_in(self, z: NDArray, correction: NDArray) -> None:
        """Take in an iterate and its preconditioned residual."""
        residuals = self._system.norms(z)
        if not np.isfinite(residuals).all():
            raise FloatingPointError
        sizes, self.magnitudes = self._tolerances.norms(correction, z)
        self.follow(residuals, sizes)

    def positive_sizes(self) -> NDArray:
        """Return the sizes, with the largest in the place of any that is exactly zero so far."""
        scales = self._system.scales[:, None]
        largest = (np.maximum(self.sizes, self.residuals[:, None]) * scales).max() or 1
        return np.where(self.sizes > 0, self.sizes, largest / scales)

    def promised_errors(self) -> NDArray:
        """Return each field's, by its result and by its change."""
        return self._tolerances.promised * self.positive_sizes()[:, :2]

    def targets(self) -> NDArray:
        """Return the errors that the estimate aims at."""
        return self._tolerances.allowed_errors(self.positive_sizes())

    def _allowed(self) -> NDArray:
        errors = self.targets()
        floor = self._floor() * np.sqrt(len(errors))
        return np.maximum(self.estimate.allowed_residuals(errors), floor) / self._caution

    # Rounding

    def is_near_roundoff(self) -> bool:
        """Whether rounding may swamp the error that some field is allowed."""
        return bool((self._tolerances.allowed_errors(self.sizes) < self._roundoff_level()).any())

    def allow_for_roundoff(self, correction: NDArray) -> None:
        """Ask no field for less than what rounding alone leaves of its residual."""
        system, known, now = self._system, self._record.roundoff, self.magnitudes
        if known is None or np.any(
            np.abs(now - known.magnitudes)
            > np.minimum(now, known.magnitudes) + self._roundoff_level()
        ):
            sample = system.rounding(self._tolerances.magnitudes(correction))
            known = Roundoff(now, system.norms(system.precondition(sample)))
        self.roundoff = self._record.roundoff = known
        self.allowed = self._allowed()

    def guess_is_in_the_way(self) -> bool:
        """Whether the result is so much smaller than the guess that their difference is lost."""
        target = max(self._tolerances.targets[0], _HARMLESS_GUESS * _NEAR_ROUNDING)
        needed = np.maximum(target * self.sizes[:, 0], self._floor() / _HARMLESS_GUESS)
        return bool((_NEAR_ROUNDING * self._tolerances.guess_norms() > needed).any())

    def is_in_doubt(self) -> bool:
        """Whether the iteration has stopped at rounding, with an estimate above the promise.

        That does not count for a change below rounding, or for a field that is known to be zero.
        """
        promised = self.promised_errors()
        lost = np.transpose([self._zero_fields(), promised[:, 1] < self._floor()])
        return bool(((self.estimate.errors(self.residuals)[:, None] > promised) & ~lost).any())

    def lost_fields(self) -> NDArray:
        """Return which are known to have more rounding than the promise allows."""
        return self.roundoff.residuals > self.promised_errors()[:, 0]

    def _zero_fields(self) -> NDArray:
        """Return which have only rounding to show, as an earlier solve has measured it."""
        return self.roundoff.measured & (self.sizes[:, 0] < _NO_DIGITS * self._floor())

    def settle(self) -> None:
        """Take the present residual for rounding, now that its error has been measured."""
        floor = np.maximum(self.roundoff.residuals, self.residuals / _ROUNDING_SPREAD)
        self.roundoff = self._record.roundoff = Roundoff(self.magnitudes, floor, measured=True)
        self.allowed = self._allowed()

    def _floor(self) -> NDArray:
        return _ROUNDING_SPREAD * self.roundoff.residuals

    def _roundoff_level(self) -> NDArray:
        """Return how much of each field the rounding of the largest may swamp."""
        scales = self._system.scales
        return _NEAR_ROUNDING * (self.magnitudes * scales).max() / scales

    # The true residual r

    @property
    def backward(self) -> BackwardErrorTest:
        record = self._record
        record.backward_error = record.backward_error or BackwardErrorTest(self._system)
        return record.backward_error

    def relax(self) -> None:
        """Drop the caution that stood in for r, once that is at hand."""
        self._caution = 1.0
        self.allowed = self._allowed()

    def tighten_forcing_term(self, r: NDArray) -> None:
        self._tolerances.tighten_forcing_term(r)
        self.allowed = self._allowed()

    def accepts(self, r: NDArray, correction: NDArray) -> bool:
        """Check each equation, and ask that much more of z if one is not satisfied."""
        system, tolerances, test = self._system, self._tolerances, self.backward
        sizes, self.magnitudes = tolerances.norms(correction)
        residual, rounding = test.scaled_residual(system, r), test.rounding(system, self.magnitudes)
        errors = tolerances.allowed_errors(sizes)
        excess = test.excess(system, residual, correction, errors, rounding)
        if excess.max() > 1 and not system.reduced_operator:
            rounding += _ROUNDING_SPREAD * test.scaled_residual(system, system.noise(correction))
            excess = test.excess(system, residual, correction, errors, rounding)
        self.unsatisfied = int(excess.argmax()) if excess.max() > 1 else None
        if self.unsatisfied is not None and self.residuals.any():
            least = min(self.excess(self.residuals), self.excess(self.reached) or np.inf)
            self._caution = _MARGIN * excess.max() / least
            self.allowed = self._allowed()
        return self.unsatisfied is None
