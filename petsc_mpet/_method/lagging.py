"""Whether the solvers that were built for one operator will do for another.

With Δ the operator's change, the preconditioned operator changes by BΔ. The fingerprints give Δx
for a probe x of size one, with smooth and rough parts, so one application of B measures the drift
max |BΔx|. That also finds a term which is lost among the entries, but alone holds some smooth mode.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._petsc import allreduce
from .._solvers import Operator
from .._system import Fingerprint, Layout

MAX_DRIFT = 0.25
"""Up to this, counts grow by a tenth or so."""
# The multiples of the usual count at which old solvers are renewed for the next solve, at which the
# choices are made again, and at which a solve is interrupted.
_RENEW, _CHOOSE_AGAIN, _INTERRUPT = 1.2, 1.5, 2


def solid_drift(new: Fingerprint, old: Fingerprint, B: Operator) -> float:
    return _response(new, B, (new.of_solid - old.of_solid) * new.solid, new.solid)


def fluid_drift(new: Fingerprint, old: Fingerprint, B: Operator, layout: Layout) -> float:
    """Return that of all other blocks."""
    weights = ~new.solid * layout.factors / np.sqrt(layout.stiffness)[layout.labels]
    sides = weights * (new.of_solid - old.of_solid), weights * old.of_solid
    change, size = np.sqrt(allreduce(new.comm, [x @ x for x in sides]))
    dilation = change / size if size else np.inf if change else 0
    return max(dilation, _response(new, B, new.of_fluid - old.of_fluid, ~new.solid))


def _response(new: Fingerprint, B: Operator, change: NDArray, rows: NDArray) -> float:
    relative = np.abs(B(change)) / np.where(new.sizes, new.sizes, 1)
    largest = np.nan_to_num(relative[rows].max(initial=0), nan=np.inf)
    return allreduce(new.comm, largest, MPI.MAX)


class Counts:
    """The iterations of each solve, against those that new solvers have taken."""

    def __init__(self) -> None:
        self._first = self._usual = 0
        self.wants_renewal = self.wants_choice = False

    def record(self, count: int, lagged: bool) -> None:
        if lagged:
            self.wants_renewal |= count > _RENEW * self._usual
        else:
            self._first, self._usual = self._first or count, max(self._usual, count)
            self.wants_choice |= count > _CHOOSE_AGAIN * self._first

    def patience(self) -> int:
        """Return the iterations after which a solve with old solvers should stop for new ones."""
        return _INTERRUPT * self._usual
