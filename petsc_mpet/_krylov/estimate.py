"""An estimate of each field's error from the preconditioned residual z.

The error is (BA)⁻¹z, and BA is well conditioned in the energy norm. So the error of field f is
estimated as

    max(κ ‖zᶠ‖, κᶠ ‖z‖ₑ),      ‖z‖ₑ² = Σ (σᵍ ‖zᵍ‖)²,

where σᵍ is the scale of field g. Between two iterates, x moves by (BA)⁻¹ times the change in z. κ
is the largest ‖Δx‖ₑ / ‖Δz‖ₑ that GMRES has met, and κᶠ the largest ‖Δxᶠ‖ / ‖Δz‖ₑ. The first term
is the error from the field's own residual. The second is the error that the other fields' residuals
cause, which dominates in a field with a tiny share of the energy.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

# κ is at least this number divided by the reduction of the residual that has been observed. A few
# iterations from a good guess say little about (BA)⁻¹.
_PRIOR_INVERSE_NORM = 1e3


@dataclass(frozen=True)
class InverseNormEstimate:
    """Lower bounds on norms of (BA)⁻¹."""

    scales: NDArray
    """σ: the square root of each field's typical diagonal entry."""
    from_set_up: float
    """A lower bound on κ from the set-up's trials on random errors."""
    overall: float = 1
    """κ, as far as GMRES has met it."""
    by_field: NDArray | float = 0
    """κᶠ, as far as GMRES has met it."""
    reduction: float = 1
    """The largest factor by which one cycle has lowered the residual."""

    def energy(self, norms: NDArray) -> NDArray:
        """Return ‖·‖ₑ from the fields' norms, which lie along the last axis."""
        return np.linalg.norm(norms * self.scales, axis=-1)

    def including(self, dx: NDArray, dz: NDArray, reduction: float) -> "InverseNormEstimate":
        """Return the estimate after more secants. Each row has the norms of one Δx, or its Δz."""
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
        """Return κ and κᶠ, raised to the set-up's bound and to the prior."""
        prior = _PRIOR_INVERSE_NORM / self.reduction
        unmet = max(self.from_set_up / self.overall, 1)
        by_field = np.maximum(unmet * self.by_field, (prior > 1) * prior / self.scales)
        return max(unmet * self.overall, prior), by_field
