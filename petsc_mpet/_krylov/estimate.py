"""An estimate of each field's error from the preconditioned residual z = B(b − Ax).

A is the operator and B the preconditioner. The error is (BA)⁻¹z, and BA is well conditioned in the
energy norm ‖·‖ₑ. With zᶠ the part of z in field f, the error of that field is estimated as

    max(κ ‖zᶠ‖, κᶠ ‖z‖ₑ),      ‖z‖ₑ² = Σ (σᵍ ‖zᵍ‖)²,

where σᵍ is the square root of a typical diagonal entry of field g. The first term is the error that
the field's own residual causes. The second is the error that the other fields' residuals cause,
which dominates in a field with a tiny share of the energy.

κ is a lower bound on the energy norm of (BA)⁻¹, and κᶠ on the norm of its rows of field f. GMRES
provides both at no cost. Between two iterates, the changes of x and z satisfy Δx = −(BA)⁻¹Δz. Such
a pair is called a secant. κ is the largest ‖Δx‖ₑ / ‖Δz‖ₑ of all secants so far, and κᶠ is the
largest ‖Δxᶠ‖ / ‖Δz‖ₑ.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

# κ is at least this number divided by the largest factor by which GMRES has reduced the residual.
# That floor is needed because a few iterations from a good guess reveal little about (BA)⁻¹.
_PRIOR_INVERSE_NORM = 1e3


@dataclass(frozen=True)
class InverseNormEstimate:
    """Lower bounds on norms of (BA)⁻¹."""

    scales: NDArray
    """σ: the square root of each field's typical diagonal entry."""
    from_set_up: float
    """A lower bound on κ from the PC's set-up, which tests its inner solvers on random errors."""
    overall: float = 1
    """κ, from the secants so far."""
    by_field: NDArray | float = 0
    """κᶠ, from the secants so far."""
    reduction: float = 1
    """The largest factor by which GMRES has reduced the residual between two restarts."""

    def energy(self, norms: NDArray) -> NDArray:
        """Return ‖·‖ₑ from the fields' norms, which lie along the last axis."""
        return np.linalg.norm(norms * self.scales, axis=-1)

    def including(self, dx: NDArray, dz: NDArray, reduction: float) -> "InverseNormEstimate":
        """Return the estimate with more secants.

        Each row of `dx` has the fields' norms of one Δx, and the same row of `dz` has the norms of
        its Δz. `reduction` is the factor by which the residual has fallen since the last restart.
        """
        dz_energy = self.energy(dz)
        dz_energy[dz_energy == 0] = np.inf
        return replace(
            self,
            overall=max(self.overall, (self.energy(dx) / dz_energy).max()),
            by_field=np.maximum(self.by_field, (dx / dz_energy[:, None]).max(axis=0)),
            reduction=max(self.reduction, reduction),
        )

    def errors(self, residuals: NDArray) -> NDArray:
        """Return each field's estimated error, given the norms of z."""
        overall, by_field = self._factors()
        return np.maximum(overall * residuals, by_field * self.energy(residuals))

    def allowed_residuals(self, errors: NDArray) -> NDArray:
        """Return limits on the norms of z that keep the estimated errors within `errors`."""
        overall, by_field = self._factors()
        has_moved = by_field > 0
        in_energy = (errors[has_moved] / by_field[has_moved]).min(initial=np.inf)
        return np.minimum(errors / overall, in_energy / self.scales)

    def _factors(self) -> tuple[float, NDArray]:
        """Return κ and κᶠ, raised to the set-up's bound and to `_PRIOR_INVERSE_NORM`'s."""
        prior = _PRIOR_INVERSE_NORM / self.reduction
        set_up_factor = max(self.from_set_up / self.overall, 1)
        by_field = np.maximum(set_up_factor * self.by_field, (prior > 1) * prior / self.scales)
        return max(set_up_factor * self.overall, prior), by_field
