"""What solves with one operator have shown, for the next ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from .backward_error import BackwardErrorTest
from .estimate import InverseNormEstimate
from .fischer import FischerGuess


@dataclass(frozen=True)
class Roundoff:
    """What rounding does to a solution whose fields have these magnitudes."""

    magnitudes: NDArray
    residuals: NDArray
    """Each field's norm of the preconditioned residual that it causes."""
    measured: bool = False
    """Whether iterative refinement has confirmed that."""


@dataclass
class SolveCache:
    unchanged: bool = True
    """Whether PETSc vouches that the operator is the one from which all this was learnt."""
    residual_gap: float | None = None
    """How far the recurrence has strayed from the true residual, relative to the first one."""
    estimate: InverseNormEstimate | None = None
    backward_error: BackwardErrorTest | None = None
    guess: FischerGuess | None = None
    roundoff: Roundoff | None = None


class SolveCaches:
    """One for each kind of system that an operator gives, for as long as it holds."""

    def __init__(self) -> None:
        self._kept: dict[object, SolveCache] = {}
        self._version: object = None

    @contextmanager
    def lending(self, kind: object, version: object, seems_the_same: bool) -> Iterator[SolveCache]:
        """`seems_the_same` is what a fingerprint says of an operator with a new `version`.

        A solve that is interrupted does not give back what it may have left half updated.
        """
        if version != self._version:
            # The guess proves itself in each solve, which the rest cannot.
            self._kept = {
                key: replace(
                    old if seems_the_same else SolveCache(guess=old.guess), unchanged=False
                )
                for key, old in self._kept.items()
            }
        self._version = version
        cache = self._kept.pop(kind, None) or SolveCache()
        yield cache
        self._kept[kind] = cache
