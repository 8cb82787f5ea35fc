"""What a KSP keeps from one solve to the next.

The convergence test relies on nothing that was measured for another operator, unless that has been
checked for the present one. `SolveCache.record` drops whatever that rule does not allow.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from .backward_error import BackwardErrorTest
from .estimate import InverseNormEstimate
from .fischer import FischerGuess
from .system import PCInfo
from .tolerances import NewtonStart

# Each costs a solve one product. So many extrapolate a smooth motion as far as it pays.
_EARLIER = 8


@dataclass(frozen=True)
class Roundoff:
    """What rounding does to a solution whose fields have these magnitudes."""

    magnitudes: NDArray
    residuals: NDArray
    """Each field's norm of the preconditioned residual that it causes."""
    measured: bool = False
    """Whether iterative refinement has confirmed that."""


@dataclass
class SystemRecord:
    """What solves with one operator and one set-up of the PC have shown."""

    unchanged: bool = True
    """Whether PETSc vouches that the operator is the one from which all this was learnt."""
    residual_gap: float | None = None
    """How far the recurrence has strayed from the true residual, relative to the first one."""
    estimate: InverseNormEstimate | None = None
    backward_error: BackwardErrorTest | None = None
    guess: FischerGuess | None = None
    roundoff: Roundoff | None = None
    earlier: Sequence[NDArray] = ()
    """The latest whole corrections, for as long as some belong to another operator."""


class SolveCache:
    """Each KSP has one, unless it lives for a single solve."""

    def __init__(self) -> None:
        self.clear(0)

    def clear(self, size: int) -> None:
        self.size = size
        """That of this rank's part of the vectors."""
        self.results: dict[bool, NDArray] = {}
        """The last, by whether the solve was transposed."""
        self.newton_start: NewtonStart | None = None
        self._records: dict[tuple[bool, bool], SystemRecord] = {}
        self._set_up = self._version = self._layout = self._null_spaces = object()
        self._was_current = False
        self._corrections: dict[bool, deque[tuple[object, NDArray]]] = defaultdict(
            lambda: deque(maxlen=_EARLIER)
        )

    def remember(self, correction: NDArray, transpose: bool) -> None:
        """Keep a whole correction, which unlike the guess outlasts the operator."""
        self._corrections[transpose].append((self._set_up, correction))

    @contextmanager
    def record(self, pc: PCInfo, transpose: bool, extrapolates: bool) -> Iterator[SystemRecord]:
        """Lend the record. An interrupted solve does not give back what may be half updated."""
        if pc.null_spaces != self._null_spaces:  # The corrections may have parts in the new one.
            self._records.clear()
            self._corrections.clear()
        self._records = {key: self._what_holds(old, key, pc) for key, old in self._records.items()}
        self._set_up, self._version, self._layout = pc.set_up, pc.version, pc.layout
        self._null_spaces, self._was_current = pc.null_spaces, pc.is_current

        key = transpose, pc.reduced_operator is None
        record = self._records.pop(key, None) or SystemRecord()
        latest = self._corrections[transpose]
        outdated = any(set_up is not pc.set_up for set_up, _ in latest)
        record.earlier = [x for _, x in latest] if outdated and extrapolates else ()
        yield record
        self._records[key] = record

    def _what_holds(self, old: SystemRecord, key: tuple[bool, bool], pc: PCInfo) -> SystemRecord:
        """Return the part of a record that holds for the present operator and preconditioner."""
        # The PC has compared both operators with the one that its solvers were built for.
        is_compared = pc.is_current and self._was_current
        if pc.set_up is not self._set_up:
            # The same layout means the same solvers, so that no row has changed by a large factor.
            # The backward error's weights are only a scale for each row, and therefore still hold.
            _, has_all_rows = key
            has_same_scale = is_compared and has_all_rows and pc.layout is self._layout
            return SystemRecord(backward_error=old.backward_error if has_same_scale else None)
        if pc.version == self._version:
            return old
        # The guess is checked against the true residual in each solve, which the rest cannot be.
        return replace(old if is_compared else SystemRecord(guess=old.guess), unchanged=False)
