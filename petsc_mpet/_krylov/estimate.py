"""Each field's error, estimated from the preconditioned residual z.

The error is (BA)⁻¹z, and BA is well conditioned in the energy norm. So field f's error is

    max(κ ‖zᶠ‖, κᶠ ‖z‖ₑ),      ‖z‖ₑ² = Σ stiffnessᵍ ‖zᵍ‖²,

where κ and κᶠ are the largest such ratios that GMRES has met. The first term is a field's own
residual. The second is what the others' cause in it, which is all that matters where u is tiny.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

# κ before anything is known. It gives way as the residual is seen to fall.
_UNKNOWN = 1e3


@dataclass(frozen=True)
class InverseNormEstimate:
    """What is known of (BA)⁻¹."""

    scales: NDArray
    """The root of each field's stiffness."""
    least: float
    """A κ that the set-up has seen, and that GMRES may not have met yet."""
    overall: float = 1
    """κ."""
    by_field: NDArray | float = 0
    """κᶠ."""
    reduction: float = 1
    """The most by which one cycle has lowered the residual."""

    def energy(self, norms: NDArray) -> NDArray:
        return np.linalg.norm(norms * self.scales, axis=-1)

    def including(
        self, moved: NDArray, dropped: NDArray, reduction: float
    ) -> "InverseNormEstimate":
        """Learn from changes in the iterate and in z, with a row of norms for each."""
        cause = self.energy(dropped)
        cause[cause == 0] = np.inf
        overall = max(self.overall, (self.energy(moved) / cause).max())
        by_field = np.maximum(self.by_field, (moved / cause[:, None]).max(axis=0))
        reduction = max(self.reduction, reduction)
        return replace(self, overall=overall, by_field=by_field, reduction=reduction)

    def errors(self, residuals: NDArray) -> NDArray:
        overall, by_field = self._factors()
        return np.maximum(overall * residuals, by_field * self.energy(residuals))

    def allowed_residuals(self, errors: NDArray) -> NDArray:
        """Return residuals within which the fields have at most these errors."""
        overall, by_field = self._factors()
        felt = by_field > 0
        in_energy = (errors[felt] / by_field[felt]).min(initial=np.inf)
        return np.minimum(errors / overall, in_energy / self.scales)

    def _factors(self) -> tuple[float, NDArray]:
        unknown = _UNKNOWN / self.reduction
        unmet = max(self.least / self.overall, 1)
        by_field = np.maximum(unmet * self.by_field, (unknown > 1) * unknown / self.scales)
        return max(unmet * self.overall, unknown), by_field
