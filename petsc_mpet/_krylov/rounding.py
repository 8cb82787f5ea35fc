"""How much of each field's preconditioned residual is rounding error.

The rounding error in Ax is proportional to the "magnitudes": the absolute values of the numbers
that are summed to form the iterate. B applied to a random sample of that error shows the level
below which no iteration can lower z.
"""

import numpy as np
from numpy.typing import NDArray

from .cache import Roundoff
from .system import System

# Rounding errors vary by this factor from one sample to the next.
_SPREAD = 3
# Rounding may swamp an error that is below this fraction of the magnitudes.
_NEAR_ROUNDING = 1e-12
# A sample is reused until a field's magnitude has changed by this factor.
_RESAMPLE = 2
# A guess that exceeds the result by less than this factor is kept, whatever the tolerance.
_HARMLESS_GUESS = 100
# A field that is within this factor of the floor on its residual has no correct digit.
_NO_DIGITS = 10


def bound(sample: NDArray) -> NDArray:
    """Return the norms that other rounding errors like this sample are unlikely to exceed."""
    return _SPREAD * sample


def level(magnitudes: NDArray, scales: NDArray) -> NDArray:
    """Return, in each field's units, what the rounding of the largest field may swamp."""
    return _NEAR_ROUNDING * (magnitudes * scales).max() / scales


def is_outdated(known: Roundoff, magnitudes: NDArray, scales: NDArray) -> bool:
    """Return whether `known` was sampled for an iterate of appreciably different magnitudes."""
    tolerated = (_RESAMPLE - 1) * np.minimum(magnitudes, known.magnitudes)
    change = np.abs(magnitudes - known.magnitudes)
    return bool((change > tolerated + level(magnitudes, scales)).any())


def sample(system: System, entries: NDArray, magnitudes: NDArray) -> Roundoff:
    """Sample the rounding in z, given the magnitudes entry by entry and their fields' norms."""
    return Roundoff(magnitudes, system.norms(system.precondition(system.rounding(entries))))


def confirmed(known: Roundoff, residuals: NDArray, magnitudes: NDArray) -> Roundoff:
    """Return `known`, raised so that its bound covers `residuals`, which are known to be noise."""
    return Roundoff(magnitudes, np.maximum(known.residuals, residuals / _SPREAD), measured=True)


def zero_fields(known: Roundoff, sizes: NDArray) -> NDArray:
    """Return which fields of these norms consist of rounding, as refinement has measured it."""
    return known.measured & (sizes < _NO_DIGITS * bound(known.residuals))


def guess_swamps_result(known: Roundoff, guess: NDArray, result: NDArray, target: float) -> bool:
    """Return whether rounding a guess of these norms exceeds the result's relative `target`."""
    target = max(target, _HARMLESS_GUESS * _NEAR_ROUNDING)
    tolerated = np.maximum(target * result, bound(known.residuals) / _HARMLESS_GUESS)
    return bool((_NEAR_ROUNDING * guess > tolerated).any())
