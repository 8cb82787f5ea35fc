"""The backward error test, which compares each equation's true residual with an acceptable one.

An error that the preconditioner hardly corrects is missing from the preconditioned residual. It
shows only in the true residual r = b − Ax, so this test never applies the preconditioner.

Row i has the weight wᵢ = 1 / |As|ᵢ, where s is a random vector with similar energy in all fields.
Let rᶠ be the residual of field f's equation. If field g is allowed an error of norm eᵍ, then
equation f passes if

    ‖w rᶠ‖ ≤ Σ Tᶠᵍ eᵍ + rounding,

where Tᶠᵍ = ‖w (Ay)ᶠ‖ for a random y of unit norm in field g. The diagonal of T is an exception. The
errors that a preconditioner hides are smooth and leave small residuals, so all of them would pass a
test that allows the large residual of a random error. Tᶠᶠ is therefore at most 100 times the value
for the correction that the solve has computed.

The test does not depend on the units, or on a factor that multiplies an equation.
"""

import numpy as np
from numpy.typing import NDArray

from .._petsc import random_vector
from .system import System

# An acceptable error may have this multiple of the correction's residual per unit norm. The factor
# is divided by the set-up's estimate of ‖(BA)⁻¹‖, where B is the preconditioner, so that a weak
# preconditioner is checked more strictly.
_ROUGHNESS = 100
# The rounding error in the sum of a row, as a fraction of the row's terms.
_ROW_ROUNDING = 30 * np.finfo(float).eps
# The number of random products in the weights. In a single product some rows cancel by chance.
_SAMPLES = 3
# Keeps the excess finite for an equation that is allowed no residual at all.
_TINY = np.finfo(float).tiny ** 0.5


class BackwardErrorTest:
    """The weights w and the matrix T of one operator."""

    def __init__(self, system: System) -> None:
        entries = np.repeat(1 / system.scales, [x.stop - x.start for x in system.fields])
        *samples, signs = random_vector(system.comm, (_SAMPLES + 1, len(entries)), "backward error")
        terms = sum(np.abs(system.multiply(x * entries * system.free)) for x in samples)
        self.weights = np.divide(system.free, terms, np.zeros(len(entries)), where=terms > 0)
        fields = range(len(system.fields))
        self._response = np.transpose([self._column(system, np.sign(signs), g) for g in fields])
        """The matrix T, with random errors on its diagonal too."""
        self._smooth_response = np.zeros(len(fields))
        """The diagonal of T for smooth errors. An entry is computed when it is first needed."""

    def weighted_norms(self, system: System, r: NDArray) -> NDArray:
        """Return ‖w rᶠ‖ for each equation f."""
        return system.norms(system.in_range(r) * self.weights)

    def rounding(self, system: System, magnitudes: NDArray) -> NDArray:
        """Return the weighted residuals that rounding errors cause, given each field's norm."""
        terms, diagonal = self._response @ magnitudes, self._response.diagonal()
        # A small field inherits the rounding error of the largest term in its equation, but no
        # more energy than the rounding error of the largest field has.
        largest = (magnitudes * system.scales).max() / system.scales
        inherited = np.divide(terms, diagonal, largest.copy(), where=terms < diagonal * largest)
        return _ROW_ROUNDING * self._response @ inherited

    def excess(
        self,
        system: System,
        residuals: NDArray,
        correction: NDArray,
        errors: NDArray,
        rounding: NDArray,
    ) -> NDArray:
        """Return the factor by which each equation's residual exceeds its bound; 1 or less passes.

        `residuals` come from `weighted_norms` and `rounding` from the method of that name. `errors`
        has the error that each field may have, and `correction` is what the solve has added to its
        initial guess.
        """
        rough = self._response.diagonal()
        from_others = (self._response - np.diag(rough)) @ errors + rounding
        # The diagonal of T from an earlier correction is reused, which saves a matrix product. It
        # is recomputed only for an equation that would fail with it.
        for field in np.flatnonzero(residuals > from_others + self._smooth_response * errors):
            smooth = self._column(system, correction, int(field))[field] or np.inf
            roughness = max(_ROUGHNESS / system.inverse_norm, 1)
            self._smooth_response[field] = min(roughness * smooth, rough[field])
        return residuals / (from_others + self._smooth_response * errors).clip(_TINY)

    def _column(self, system: System, values: NDArray, field: int) -> NDArray:
        """Return the column of T for one field of `values`, in place of a random vector."""
        part = system.part(values, field)
        residuals = self.weighted_norms(system, system.multiply(part))
        return residuals / (system.norms(part)[field] or 1)
