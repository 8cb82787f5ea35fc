"""The residual gap: the difference between two values of the preconditioned residual z.

One value comes from GMRES's recurrence. The other is computed as B(b − Ax), which costs an
application of the preconditioner B. The gap is roughly proportional to the residual from which the
recurrence started. So the ratio of the two is measured once, and tells later restarts and later
solves when the recurrence is accurate enough to save that application.
"""

from numpy.typing import NDArray

from .cache import SystemRecord
from .convergence import ResidualTest
from .system import System

# A larger relative gap is not rounding: the preconditioner is nonlinear, or A has changed.
_MAX_LINEAR_GAP = 1e-8
# The recurrence may replace the computed z while the gap is below this fraction of the limit that
# the stopping test sets on z.
_NEGLIGIBLE_GAP = 0.1
# Once the gap may be this multiple of z, further iterations do not lower the computed z.
_DOMINANT_GAP = 10


class ResidualGap:
    """Decides how far one solve may rely on the recurrence."""

    def __init__(self, system: System, record: SystemRecord, norms: NDArray) -> None:
        self._system, self._record = system, record
        self._is_measured = False
        self.computed_norms = norms
        """The norms of z when it was last computed from the true residual."""
        self.is_suspect = False
        """Whether the latest check of the backward error has failed."""

    def is_negligible(self, test: ResidualTest) -> bool:
        """Return whether the gap is small enough to use the recurrence's z unchecked.

        The true residual may then also be computed with the faster copy of A, which lacks the
        Dirichlet rows, and not with the user's matrix.
        """
        gap = self._record.residual_gap
        if gap is None or self.is_suspect or not self._record.unchanged:
            return False
        return gap * test.excess(self.computed_norms) < _NEGLIGIBLE_GAP

    def dominates(self, reduction: float) -> bool:
        """Return whether a cycle that has lowered z by the factor `reduction` should restart."""
        return reduction * (self._record.residual_gap or 0) > _DOMINANT_GAP

    def update(self, test: ResidualTest, computed: NDArray, recurred: NDArray) -> None:
        """Record the norms of a newly `computed` z, and its gap from the recurrence's z.

        The caller must first evaluate `test` for `computed`, since the norms are read from `test`.

        Only the first computed z of a solve gives the relative gap. Later restarts begin with small
        residuals, beside which the rounding error of b − Ax would look like a large gap.
        """
        system, record = self._system, self._record
        if not self._is_measured:
            gap = test.excess(system.norms(computed - recurred))
            record.residual_gap = gap / test.excess(self.computed_norms)
            if record.residual_gap > _MAX_LINEAR_GAP:
                # The earlier solves' corrections, from which the initial guess is built, or the
                # faster copy of A may be outdated and have caused the gap. Stop using both.
                record.guess = system.reduced_operator = None
        self.computed_norms, self._is_measured = test.residuals, True
