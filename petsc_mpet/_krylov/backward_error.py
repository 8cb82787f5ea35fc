"""Holding each equation's true residual against what acceptable errors would leave of it.

An error that the preconditioner hardly moves shows in the true residual alone. With eᵍ the error
that field g is allowed, equation f may be left with

    Σ Tᶠᵍ eᵍ,

where Tᶠᵍ is the effect of a random field g. Its own field is different: the errors that hide there
are smooth, and a random one would excuse them all. So Tᶠᶠ is that of an error somewhat rougher than
the correction itself, or no rougher if the preconditioner is weak. No choice of units or factor on
an equation changes the comparison.
"""

import numpy as np
from numpy.typing import NDArray

from .system import System

# How much rougher than the correction an error may be, under a PC that shows no weakness.
_ROUGHER = 100
# What a row's sum may be off by, as a fraction of its terms.
_ROUNDING = 30 * np.finfo(float).eps


class BackwardErrorTest:
    def __init__(self, system: System) -> None:
        (signs,) = system.signs(1)
        self._effects = np.transpose([_effect(system, signs, f) for f in range(len(system.fields))])
        self._own = np.zeros(len(system.fields))

    def rounding(self, magnitudes: NDArray) -> NDArray:
        """Return the imbalance that rounding leaves in fields of these norms."""
        return _ROUNDING * self._effects @ magnitudes

    def excess(
        self,
        system: System,
        imbalance: NDArray,
        correction: NDArray,
        errors: NDArray,
        magnitudes: NDArray,
    ) -> NDArray:
        """Return each equation's imbalance over what those errors and rounding account for."""
        rough = self._effects.diagonal()
        others = (self._effects - np.diag(rough)) @ errors + self.rounding(magnitudes)
        # The smoothness of an earlier correction serves, until an equation fails by it.
        for field in np.flatnonzero(imbalance > others + self._own * errors):
            smooth = _effect(system, correction, int(field))[field] or np.inf
            self._own[field] = min(max(_ROUGHER / system.weakness, 1) * smooth, rough[field])
        return imbalance / (others + self._own * errors).clip(np.finfo(float).tiny ** 0.5)


def _effect(system: System, values: NDArray, field: int) -> NDArray:
    """Return each equation's imbalance by one field of these values, for a unit norm of it."""
    part = system.part(values, field)
    return system.imbalance(system.multiply(part)) / (system.norms(part)[field] or 1)
