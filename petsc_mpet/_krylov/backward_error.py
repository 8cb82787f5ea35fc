"""The last check: each equation's true residual against what acceptable errors would leave of it.

An error that the preconditioner hardly moves shows in the true residual alone, so nothing here
comes from the preconditioner. Row i has the weight wᵢ = 1 / |As|ᵢ, where s is random and
its fields have like energies. If field g is allowed the error eᵍ, equation f may be left with

    ‖w rᶠ‖ ≤ Σ Tᶠᵍ eᵍ + rounding,

where Tᶠᵍ is the effect of a random field g. Its own field is different: the errors that hide there
are smooth, and a random one would excuse them all. So Tᶠᶠ is that of an error somewhat rougher than
the correction itself. No choice of units or factor on an equation changes the comparison.
"""

import numpy as np
from numpy.typing import NDArray

from .._petsc import random_vector
from .system import System

# How much rougher than the correction an error may be, unless the PC is known to be weak.
_ROUGHER = 100
# What a row's sum may be off by, as a fraction of its terms.
_ROUNDING = 30 * np.finfo(float).eps
# In fewer random products, some rows would cancel by chance.
_SAMPLES = 3


class BackwardErrorTest:
    def __init__(self, system: System) -> None:
        entries = np.repeat(1 / system.scales, [x.stop - x.start for x in system.fields])
        *samples, signs = random_vector(system.comm, (_SAMPLES + 1, len(entries)))
        terms = sum(np.abs(system.multiply(x * entries * system.free)) for x in samples)
        self.weights = np.divide(system.free, terms, np.zeros(len(entries)), where=terms > 0)
        fields = range(len(system.fields))
        self._effects = np.transpose([self._effect(system, np.sign(signs), f) for f in fields])
        self._own = np.zeros(len(system.fields))

    def scaled_residual(self, system: System, r: NDArray) -> NDArray:
        """Return ‖w r‖ for each equation."""
        return system.norms(system.in_range(r) * self.weights)

    def rounding(self, system: System, magnitudes: NDArray) -> NDArray:
        """Return the scaled residual that rounding leaves in fields of these norms."""
        sums, own = self._effects @ magnitudes, self._effects.diagonal()
        # A small field has the rounding of its equation's largest term, up to the largest field's.
        largest = (magnitudes * system.scales).max() / system.scales
        caused = np.divide(sums, own, largest.copy(), where=sums < own * largest)
        return _ROUNDING * self._effects @ caused

    def excess(
        self,
        system: System,
        residual: NDArray,
        correction: NDArray,
        errors: NDArray,
        rounding: NDArray,
    ) -> NDArray:
        """Return each equation's scaled residual over what those errors and rounding explain."""
        rough = self._effects.diagonal()
        others = (self._effects - np.diag(rough)) @ errors + rounding
        # The smoothness of an earlier correction will do, until an equation fails by it.
        for field in np.flatnonzero(residual > others + self._own * errors):
            smooth = self._effect(system, correction, int(field))[field] or np.inf
            self._own[field] = min(max(_ROUGHER / system.inverse_norm, 1) * smooth, rough[field])
        return residual / (others + self._own * errors).clip(np.finfo(float).tiny ** 0.5)

    def _effect(self, system: System, values: NDArray, field: int) -> NDArray:
        """Return each equation's scaled residual of one field of these values, at unit norm."""
        part = system.part(values, field)
        return self.scaled_residual(system, system.multiply(part)) / (
            system.norms(part)[field] or 1
        )
