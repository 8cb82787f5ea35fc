"""How much of each field's preconditioned residual z = B(b − Ax) is rounding error.

The rounding error in Ax is proportional to the *magnitudes*: the absolute values of the numbers
that are summed to form the iterate x. Applying the preconditioner B to a random sample of that
error gives the level below which no iteration can reduce z.

Arrays hold one norm for each field. `scales` converts those norms to a common unit of energy.
"""

import numpy as np
from numpy.typing import NDArray

from .cache import Roundoff
from .system import System

# Rounding errors vary by this factor from one sample to the next.
_SPREAD = 3
# An error below this fraction of the magnitudes may be smaller than the rounding error.
_NEAR_ROUNDING = 1e-12
# A sample is reused until a field's magnitude has changed by this factor.
_RESAMPLE = 2
# A guess that exceeds the result by less than this factor is kept, whatever the tolerance.
_HARMLESS_GUESS = 100
# A field whose norm is within this factor of the rounding error in z has no correct digit.
_NO_DIGITS = 10


def bound(sample: NDArray) -> NDArray:
    """Return the norms that other rounding errors like this sample are unlikely to exceed."""
    return _SPREAD * sample


def level(magnitudes: NDArray, scales: NDArray) -> NDArray:
    """Return, in each field's units, the error that rounding in the largest field may cause."""
    return _NEAR_ROUNDING * (magnitudes * scales).max() / scales


def is_outdated(roundoff: Roundoff, magnitudes: NDArray, scales: NDArray) -> bool:
    """Return whether `roundoff` was sampled for an iterate with clearly different magnitudes."""
    tolerated = (_RESAMPLE - 1) * np.minimum(magnitudes, roundoff.magnitudes)
    change = np.abs(magnitudes - roundoff.magnitudes)
    return bool((change > tolerated + level(magnitudes, scales)).any())


def sample(system: System, entries: NDArray, magnitudes: NDArray) -> Roundoff:
    """Sample the rounding error in z. `entries` are the magnitudes, `magnitudes` their norms."""
    return Roundoff(magnitudes, system.norms(system.precondition(system.rounding(entries))))


def confirmed(roundoff: Roundoff, residuals: NDArray, magnitudes: NDArray) -> Roundoff:
    """Return `roundoff`, raised to cover `residuals` that are known to be rounding errors."""
    return Roundoff(magnitudes, np.maximum(roundoff.residuals, residuals / _SPREAD), measured=True)


def zero_fields(roundoff: Roundoff, sizes: NDArray) -> NDArray:
    """Return which fields, of the norms `sizes`, are zero to within a confirmed rounding error."""
    return roundoff.measured & (sizes < _NO_DIGITS * bound(roundoff.residuals))


def guess_swamps_result(roundoff: Roundoff, guess: NDArray, result: NDArray, target: float) -> bool:
    """Return whether the rounding error of a large initial guess spoils the result.

    `guess` and `result` are each field's norms, and `target` is the relative error to be reached.
    """
    target = max(target, _HARMLESS_GUESS * _NEAR_ROUNDING)
    tolerated = np.maximum(target * result, bound(roundoff.residuals) / _HARMLESS_GUESS)
    return bool((_NEAR_ROUNDING * guess > tolerated).any())
