"""What a KSP keeps from one solve to the next, to make later solves faster.

That is the previous result, the corrections from which an initial guess is built, and the
measurements of the convergence test. The test must not rely on a measurement that was made with
another operator or preconditioner, unless it is known to apply to the present ones too.
`SolveCache.record` discards the measurements for which that is not known.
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

# The number of corrections that are kept across a change of the operator. Each costs a later solve
# one matrix product, and more than eight add little to the extrapolation of a smooth motion.
_MAX_CORRECTIONS = 8


@dataclass(frozen=True)
class Roundoff:
    """A sample of the rounding error in the preconditioned residual of one iterate."""

    magnitudes: NDArray
    """Each field's norm of the numbers that were summed to form that iterate."""
    residuals: NDArray
    """Each field's norm of the rounding error in the preconditioned residual."""
    measured: bool = False
    """Whether iterative refinement has confirmed that a residual of this size is only rounding."""


@dataclass
class SystemRecord:
    """The measurements of earlier solves with one operator and one set-up of the PC.

    An attribute is None until a solve has needed it.
    """

    unchanged: bool = True
    """Whether the operator's PETSc state is the same as when these measurements were made."""
    residual_gap: float | None = None
    """The difference between GMRES's recurrence for the preconditioned residual and its computed
    value, relative to the initial residual.
    """
    estimate: InverseNormEstimate | None = None
    backward_error: BackwardErrorTest | None = None
    guess: FischerGuess | None = None
    roundoff: Roundoff | None = None
    earlier: Sequence[NDArray] = ()
    """The latest solves' corrections, on all rows, if any is from an earlier operator or set-up."""


class SolveCache:
    """The results and the `SystemRecord`s of earlier solves.

    Each KSP has its own, except that KSPs which exist for a single solve share one.
    """

    def __init__(self) -> None:
        self.clear(0)

    def clear(self, size: int) -> None:
        """Forget everything, and expect vectors of this local length."""
        self.size = size
        """The local length of the cached vectors."""
        self.results: dict[bool, NDArray] = {}
        """The latest result of a plain solve (key False), and of a transposed solve (key True)."""
        self.newton_start: NewtonStart | None = None
        self._records: dict[tuple[bool, bool], SystemRecord] = {}
        """The key says whether the solve is transposed, and whether it keeps the Dirichlet rows."""
        self._set_up = self._version = self._layout = self._null_spaces = object()
        self._was_current = False
        self._corrections: dict[bool, deque[tuple[object, NDArray]]] = defaultdict(
            lambda: deque(maxlen=_MAX_CORRECTIONS)
        )
        """The latest corrections, each with the `PCInfo.set_up` that it was computed under."""

    def remember(self, correction: NDArray, transpose: bool) -> None:
        """Keep a solve's correction. Unlike a `FischerGuess`, it stays useful if A changes."""
        self._corrections[transpose].append((self._set_up, correction))

    @contextmanager
    def record(self, pc: PCInfo, transpose: bool, extrapolates: bool) -> Iterator[SystemRecord]:
        """Yield the record for one solve, which updates it, and store it again afterwards.

        If the solve raises, the record may be half updated, and is discarded. `extrapolates` says
        whether the solve may start from the corrections of earlier operators.
        """
        # The old corrections may have components in the new null space.
        if pc.null_spaces != self._null_spaces:
            self._records.clear()
            self._corrections.clear()
        self._records = {key: self._still_valid(old, key, pc) for key, old in self._records.items()}
        self._set_up, self._version, self._layout = pc.set_up, pc.version, pc.layout
        self._null_spaces, self._was_current = pc.null_spaces, pc.is_current

        key = transpose, pc.reduced_operator is None
        record = self._records.pop(key, None) or SystemRecord()
        latest = self._corrections[transpose]
        outdated = any(set_up is not pc.set_up for set_up, _ in latest)
        record.earlier = [x for _, x in latest] if outdated and extrapolates else ()
        yield record
        self._records[key] = record

    def _still_valid(self, old: SystemRecord, key: tuple[bool, bool], pc: PCInfo) -> SystemRecord:
        """Return the part of a record that is valid for the present operator and preconditioner."""
        # If both the previous and the present operator are the PC's own, then the PC has checked
        # that each is close to the operator that its solvers were built for.
        is_compared = pc.is_current and self._was_current
        if pc.set_up is not self._set_up:
            # The same layout object means that the solvers were kept, so no row has changed by a
            # large factor. The backward error's weights only scale the rows, and so stay valid.
            _, has_all_rows = key
            has_same_scale = is_compared and has_all_rows and pc.layout is self._layout
            return SystemRecord(backward_error=old.backward_error if has_same_scale else None)
        if pc.version == self._version:
            return old
        # If the PC has not made that check, only the initial guess is safe to keep, because every
        # solve checks it against the true residual.
        return replace(old if is_compared else SystemRecord(guess=old.guess), unchanged=False)
