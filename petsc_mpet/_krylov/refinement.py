"""Measuring an error by a step of iterative refinement: a loose solve of A e = r."""

import numpy as np
from numpy.typing import NDArray

from .cache import SystemRecord
from .convergence import ConvergenceTest, ResidualTest
from .system import System

# The error e is found to this fraction of itself, unless it is far below the promise.
_LOOSE = 0.03
# To test the estimate, the residual goes this much further than it had come, and had to.
_LEAST_REDUCTION = 10
# Errors that shrink by less than this factor from step to step are rounding.
_SHRINKING = 3
# A solution of which rounding leaves fewer digits belongs to a singular system.
_BLOWN_UP = 1e-2


class RefinementTest(ResidualTest):
    """When to stop the loose solve. Its one vector is e."""

    def __init__(self, system: System, record: SystemRecord, outer: ConvergenceTest) -> None:
        super().__init__(system, record)
        self._targets, self._first = outer.targets(), outer.residuals
        self.follow(outer.residuals, outer.residuals[:, None])

    def is_met(self) -> bool:
        return self.excess(self.residuals) <= min(1, self.excess(self._first) / _LEAST_REDUCTION)

    def _allowed(self) -> NDArray:
        errors = np.maximum(self._targets / _LEAST_REDUCTION, _LOOSE * self.sizes[:, 0])
        return self.estimate.allowed_residuals(errors)


def is_conclusive(test: ConvergenceTest, errors: NDArray, earlier: NDArray) -> bool:
    """Whether each field's measured error keeps the promise, or a further step would find noise.

    `test` has taken in the refined iterate.
    """
    left = _LOOSE * errors <= np.maximum(test.residuals, test.roundoff.residuals)
    promised = errors <= test.promised_errors().min(axis=1)
    # Under a weak PC too the errors may be slow to shrink, but the true residual then still falls.
    noise = test.residuals * (test.residuals > _SHRINKING * test.reached)
    explained = _LOOSE * errors <= test.estimate.errors(noise)
    is_noise = explained & (_SHRINKING * errors > earlier)
    return bool((promised | left | is_noise).all())


def has_blown_up(test: ConvergenceTest, errors: NDArray, cause: NDArray) -> bool:
    """Whether rounding leaves errors that are large even beside the largest field.

    The residual that was their `cause` may be small by chance, so a sample of rounding counts too.
    """
    energy, scales = test.estimate.energy, test.estimate.scales
    luck = max(energy(test.roundoff.residuals) / (energy(cause) or np.inf), 1)
    return bool(luck * (errors * scales).max() > _BLOWN_UP * (test.magnitudes * scales).max())
