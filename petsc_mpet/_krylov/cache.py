"""All that is kept from one solve to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from .backward_error import BackwardErrorTest
from .estimate import InverseNormEstimate
from .fischer import FischerGuess
from .system import PCInfo
from .tolerances import NewtonStart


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


class SolveCache:
    """Each KSP has one."""

    def __init__(self) -> None:
        self.results: dict[bool, NDArray] = {}
        """The last, by whether the solve was transposed."""
        self.newton_start: NewtonStart | None = None
        self._records: dict[object, SystemRecord] = {}
        self._set_up = self._version = object()

    @contextmanager
    def record(self, pc: PCInfo, transpose: bool) -> Iterator[SystemRecord]:
        """Lend it. A solve that is interrupted does not give back what may be half updated."""
        if pc.set_up is not self._set_up:
            self._records = {}
        elif pc.version != self._version:
            # The guess proves itself in each solve, which the rest cannot.
            self._records = {
                key: replace(
                    old if pc.is_current else SystemRecord(guess=old.guess), unchanged=False
                )
                for key, old in self._records.items()
            }
        self._set_up, self._version = pc.set_up, pc.version
        key = transpose, pc.reduced_operator is None
        yield (record := self._records.pop(key, None) or SystemRecord())
        self._records[key] = record
