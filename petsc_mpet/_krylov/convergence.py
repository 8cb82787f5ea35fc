"""GMRES's stopping test: a limit on each field's norm of the preconditioned residual z.

`Tolerances` sets a target for each field's error, and `InverseNormEstimate` relates errors to z.
This module combines the two into limits, and raises a limit that rounding makes unreachable.

The *result* is the KSP's solution or, under a nonlinear solver, that solver's next iterate. Its
*change* is measured from the initial guess or the previous result, as `tolerances.py` defines.
"The guarantee" is the pair of bounds on each field's error that a converged solve must meet: one
relative to the result, and one relative to the result's change. The targets are below those bounds.

The rounding error in z is *sampled* by applying the preconditioner to a random vector of the size
of the rounding error in Ax (`rounding.py`). The check of the *backward error* compares each
equation's true residual with what an acceptable error would leave (`backward_error.py`).
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from . import rounding
from .cache import Roundoff, SystemRecord
from .estimate import InverseNormEstimate
from .system import System
from .tolerances import Tolerances

# After a failed check of the backward error, the limits fall by this multiple of the factor by
# which the check failed. Without a margin, the next check would often fail narrowly again.
_MARGIN = 2


class ResidualTest(ABC):
    """A stopping test of the form Σ (‖zᶠ‖ / allowedᶠ)² ≤ 1, summed over the fields f.

    The limits `allowed` are recomputed whenever the iterate changes. `record` has what this and
    earlier solves with the same operator have measured, such as the estimate of ‖(BA)⁻¹‖ for the
    preconditioner B and the operator A.
    """

    def __init__(
        self, system: System, record: SystemRecord, residuals: NDArray, sizes: NDArray
    ) -> None:
        self._system, self._record = system, record
        self.residuals = residuals
        """Each field's norm of z."""
        self.sizes = sizes
        """The norms that relative errors refer to, with a row for each field and a column for each
        reference vector, such as the result or its change.
        """
        self.allowed = self._limits()
        """Each field's limit on its norm of z."""

    @property
    def estimate(self) -> InverseNormEstimate:
        system = self._system
        return self._record.estimate or InverseNormEstimate(system.scales, system.inverse_norm)

    def update(self, residuals: NDArray, sizes: NDArray) -> None:
        self.residuals, self.sizes = residuals, sizes
        self.allowed = self._limits()

    def excess(self, residuals: NDArray) -> float:
        """Return the factor by which these norms of z exceed the limits."""
        return float(np.linalg.norm(residuals / self.allowed))

    def is_met(self) -> bool:
        return self.excess(self.residuals) <= 1

    @abstractmethod
    def _limits(self) -> NDArray:
        """Compute `allowed` for the present sizes and error estimate."""


class ConvergenceTest(ResidualTest):
    """The main test: each field's estimated error is within the target that `Tolerances` sets.

    No limit is below the rounding error in z, once that has been sampled. A failed check of the
    backward error lowers all limits until GMRES next restarts. The first two columns of `sizes` are
    for the result and for the result's change.
    """

    def __init__(
        self, system: System, tolerances: Tolerances, record: SystemRecord, z: NDArray
    ) -> None:
        """`z` is the preconditioned residual at the start, where the correction is zero."""
        residuals, zeros = _finite_norms(system, z), np.zeros(len(system.names))
        sizes, magnitudes = tolerances.norms(np.zeros_like(z), z)
        self._tolerances, self._tightening = tolerances, 1.0
        self.magnitudes = magnitudes
        """Each field's norm of the sum of the absolute values of the vectors that form the result.
        The result's rounding error is proportional to it.
        """
        self.recurred = zeros
        """The norms of z from GMRES's recurrence. Unlike those of a computed z, they keep falling
        below the level of rounding errors.
        """
        self.roundoff = Roundoff(zeros, zeros)
        super().__init__(system, record, residuals, sizes)

    def evaluate(self, z: NDArray, correction: NDArray) -> None:
        """Update the test for an iterate and its preconditioned residual."""
        residuals = _finite_norms(self._system, z)
        sizes, self.magnitudes = self._tolerances.norms(correction, z)
        self.update(residuals, sizes)

    def note_recurrence(self, residuals: NDArray) -> None:
        """Record the norms of z after an iteration of GMRES, and leave the limits as they are."""
        self.residuals = self.recurred = residuals

    # Errors

    def estimated_errors(self) -> NDArray:
        return self.estimate.errors(self.residuals)

    def guaranteed_errors(self) -> NDArray:
        """Return each field's two bounds from the guarantee: by its result and by its change."""
        return self._tolerances.guaranteed * self._positive_sizes()[:, :2]

    def target_errors(self) -> NDArray:
        """Return the errors that the iteration aims at, which are below the guaranteed errors."""
        return self._tolerances.target_errors(self._positive_sizes())

    def relative(self, errors: NDArray) -> NDArray:
        """Return each field's error relative to its result and to its change, as two columns."""
        sizes = self.sizes[:, :2]
        return errors[:, None] / np.where(sizes > 0, sizes, np.inf)

    def _positive_sizes(self) -> NDArray:
        """Return `sizes` without zeros.

        Each zero becomes the norm that would give its field as much energy as the largest field.
        """
        scales = self._system.scales[:, None]
        largest = (np.maximum(self.sizes, self.residuals[:, None]) * scales).max() or 1
        return np.where(self.sizes > 0, self.sizes, largest / scales)

    # Limits

    def _limits(self) -> NDArray:
        by_estimate = self.estimate.allowed_residuals(self.target_errors())
        # With this factor, the sum of squares passes even if every field is at its floor.
        by_rounding = self._floor() * np.sqrt(len(by_estimate))
        return np.maximum(by_estimate, by_rounding) / self._tightening

    def tighten(self, factor: float) -> None:
        """Require z to fall further, because the backward error is too large by `factor`."""
        if self.residuals.any():
            reached = min(self.excess(self.residuals), self.excess(self.recurred) or np.inf)
            self._tightening = _MARGIN * factor / reached
            self.allowed = self._limits()

    def reset_tightening(self) -> None:
        self._tightening = 1.0
        self.allowed = self._limits()

    def tighten_forcing_term(self, r: NDArray) -> None:
        """Lower the limits if the true residual `r` would cost Newton's method another step."""
        self._tolerances.tighten_forcing_term(r)
        self.allowed = self._limits()

    # Rounding

    def is_near_rounding(self) -> bool:
        """Return whether rounding errors may exceed the target error of some field."""
        level = rounding.level(self.magnitudes, self._system.scales)
        return bool((self._tolerances.target_errors(self.sizes) < level).any())

    def allow_for_rounding(self, correction: NDArray) -> None:
        """Raise each limit to the rounding error in z, from a stored sample or else a new one."""
        system, roundoff = self._system, self._record.roundoff
        if roundoff is None or rounding.is_outdated(roundoff, self.magnitudes, system.scales):
            entries = self._tolerances.magnitudes(correction)
            roundoff = rounding.sample(system, entries, self.magnitudes)
        self._set_roundoff(roundoff)

    def overstates_rounding(self) -> bool:
        """Return whether a limit was raised for the rounding of a much larger, earlier iterate."""
        roundoff, scales = self.roundoff, self._system.scales
        is_binding = (self._floor() > self.estimate.allowed_residuals(self.target_errors())).any()
        shrunk = np.minimum(self.magnitudes, roundoff.magnitudes)
        return bool(is_binding) and rounding.is_outdated(roundoff, shrunk, scales)

    def accept_residual_as_rounding(self) -> None:
        """Raise each limit to the present z, once iterative refinement has shown it is rounding."""
        self._set_roundoff(rounding.confirmed(self.roundoff, self.residuals, self.magnitudes))

    def guess_is_too_large(self) -> bool:
        """Return whether the result is lost in the rounding of a much larger initial guess."""
        guess, target = self._tolerances.guess_norms(), self._tolerances.targets[0]
        return rounding.guess_swamps_result(self.roundoff, guess, self.sizes[:, 0], target)

    def estimate_exceeds_guarantee(self) -> bool:
        """Return whether the estimated error exceeds the guarantee, although the test is met.

        That can happen where rounding has raised a limit. A field that is known to be zero is
        exempt from the bound relative to the result. A change that is below rounding is exempt from
        the bound relative to the change.
        """
        guaranteed = self.guaranteed_errors()
        is_zero = rounding.zero_fields(self.roundoff, self.sizes[:, 0])
        is_exempt = np.transpose([is_zero, guaranteed[:, 1] < self._floor()])
        return bool(((self.estimated_errors()[:, None] > guaranteed) & ~is_exempt).any())

    def rounding_exceeds_guarantee(self) -> bool:
        """Return whether some field is known to have more rounding error than is guaranteed."""
        return bool((self.roundoff.residuals > self.guaranteed_errors()[:, 0]).any())

    def _floor(self) -> NDArray:
        """Return the lowest limit on each field's norm of z that rounding allows."""
        return rounding.bound(self.roundoff.residuals)

    def _set_roundoff(self, roundoff: Roundoff) -> None:
        self.roundoff = self._record.roundoff = roundoff
        self.allowed = self._limits()


def _finite_norms(system: System, z: NDArray) -> NDArray:
    """Return each field's norm of z, or raise `FloatingPointError` if one is not finite."""
    norms = system.norms(z)
    if not np.isfinite(norms).all():
        raise FloatingPointError
    return norms
