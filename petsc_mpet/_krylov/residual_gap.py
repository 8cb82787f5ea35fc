"""The residual gap: the difference between z from GMRES's recurrence and z = B(b − Ax).

Computing z anew costs an application of the preconditioner. The gap is roughly proportional to the
residual from which the recurrence started, so a ratio that is measured once tells later cycles and
solves when the recurrence is accurate enough to save that application.
"""

from numpy.typing import NDArray

from .cache import SystemRecord
from .convergence import ResidualTest
from .system import System

# A larger relative gap is not rounding: the preconditioner is nonlinear, or A has changed.
_MAX_LINEAR_GAP = 1e-8
# The recurrence may stand for the computed z while the gap is below this fraction of z's limit.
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
        """Return whether the recurrence may stand for z, and the copy of A's free rows for A."""
        gap = self._record.residual_gap
        if gap is None or self.is_suspect or not self._record.unchanged:
            return False
        return gap * test.excess(self.computed_norms) < _NEGLIGIBLE_GAP

    def dominates(self, reduction: float) -> bool:
        """Return whether a cycle that has lowered z by the factor `reduction` should restart."""
        return reduction * (self._record.residual_gap or 0) > _DOMINANT_GAP

    def update(self, test: ResidualTest, computed: NDArray, recurred: NDArray) -> None:
        """Take note of a newly computed z, whose norms `test` already holds.

        Only the first z of a solve gives the relative gap. Later cycles start from small residuals,
        beside which the rounding of b − Ax would look like a large gap.
        """
        system, record = self._system, self._record
        if not self._is_measured:
            gap = test.excess(system.norms(computed - recurred))
            record.residual_gap = gap / test.excess(self.computed_norms)
            if record.residual_gap > _MAX_LINEAR_GAP:
                # The history's images BAd, or the copy of A, may be what misled the recurrence.
                record.guess = system.reduced_operator = None
        self.computed_norms, self._is_measured = test.residuals, True
