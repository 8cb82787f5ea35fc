"""One step of iterative refinement, which measures an iterate's error.

The step solves A e = r to low accuracy, where r is the newly computed true residual. The norm of e
is then the error. The usual estimate from the preconditioned residual z is cheaper, but is too low
until GMRES has found the smallest eigenvalues of the preconditioned operator. The measurement does
not depend on that. "The guarantee" is the pair of bounds on each field's error in `tolerances.py`.
"""

import numpy as np
from numpy.typing import NDArray

from .convergence import ConvergenceTest, ResidualTest
from .iteration import Iteration
from .progress import has_gained

# The relative accuracy to which e is found, unless e is far below the target error.
_ACCURACY = 0.03
# The solve for e reduces z by at least this factor, and aims this factor below the target error.
# That gives slowly converging modes, which the main iteration has missed, time to appear.
_MIN_REDUCTION = 10
# An error that shrinks by less than this factor from one step to the next may be rounding.
_MIN_CONTRACTION = 3
# A computed z that exceeds the z of GMRES's recurrence by this factor consists of rounding errors.
_NOISE_RATIO = 3
# The system counts as singular if rounding causes an error above this fraction of the largest
# field.
_SINGULAR_ERROR = 1e-2


class RefinementTest(ResidualTest):
    """The stopping test of the solve for e. `sizes` has one column, with the norms of e."""

    def __init__(self, iteration: Iteration) -> None:
        residuals = iteration.test.residuals
        self._targets, self._initial_norms = iteration.test.target_errors(), residuals
        super().__init__(iteration.system, iteration.record, residuals, residuals[:, None])

    def is_met(self) -> bool:
        required = min(1, self.excess(self._initial_norms) / _MIN_REDUCTION)
        return self.excess(self.residuals) <= required

    def _limits(self) -> NDArray:
        errors = np.maximum(self._targets / _MIN_REDUCTION, _ACCURACY * self.sizes[:, 0])
        return self.estimate.allowed_residuals(errors)


def solve_for_error(iteration: Iteration) -> NDArray | None:
    """Solve for the error e, add it to the iterate and return it; None if GMRES fails."""
    test, error = RefinementTest(iteration), np.zeros_like(iteration.correction)
    while not iteration.has_met(test):
        if iteration.counter.is_exhausted:
            return None
        cycle = iteration.run_cycle(test, error[None])
        error = error + cycle.added
        if not (iteration.has_met(test) or has_gained(test, cycle.initial_norms, test.residuals)):
            return None
    return error


def is_conclusive(test: ConvergenceTest, errors: NDArray, previous: NDArray | None) -> bool:
    """Return whether each field's error meets the guarantee, or consists of rounding errors.

    `errors` and `previous` are the norms of e in this step and in the step before. `test` must have
    been updated with the newly computed z of the refined iterate.
    """
    remaining = _ACCURACY * errors
    meets_guarantee = errors <= test.guaranteed_errors().min(axis=1)
    is_below_residual = remaining <= np.maximum(test.residuals, test.roundoff.residuals)

    # Errors also shrink slowly under a weak preconditioner, but then the computed z still follows
    # the recurrence. So a stalled error is rounding only if the noise in z can explain that error.
    noise = test.residuals * (test.residuals > _NOISE_RATIO * test.recurred)
    has_stalled = previous is not None and _MIN_CONTRACTION * errors > previous
    is_noise = (remaining <= test.estimate.errors(noise)) & has_stalled
    return bool((meets_guarantee | is_below_residual | is_noise).all())


def indicates_singularity(test: ConvergenceTest, errors: NDArray, residuals: NDArray) -> bool:
    """Return whether these errors, caused by rounding, are so large that A must be singular.

    `residuals` has the norms of the z from which the errors were found. That z may be small by
    chance, so the errors are scaled up to what a typical sample of rounding would cause.
    """
    energy, scales = test.estimate.energy, test.estimate.scales
    to_typical = max(energy(test.roundoff.residuals) / (energy(residuals) or np.inf), 1)
    largest_error, largest_field = (errors * scales).max(), (test.magnitudes * scales).max()
    return bool(to_typical * largest_error > _SINGULAR_ERROR * largest_field)
