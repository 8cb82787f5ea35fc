"""What solves with one operator have shown, for the next ones."""

from dataclasses import dataclass, replace

from numpy.typing import NDArray

from .backward_error import BackwardErrorTest
from .estimate import InverseNormEstimate
from .fischer import FischerGuess


@dataclass
class Experience:
    unchanged: bool = True
    """Whether PETSc vouches that the operator is the one from which all this was learnt."""
    precision: float | None = None
    """How far the recurrence has strayed from the true residual, relative to the first one."""
    amplification: InverseNormEstimate | None = None
    balance: BackwardErrorTest | None = None
    history: FischerGuess | None = None
    rounding: tuple[NDArray, NDArray] | None = None
    """The fields' magnitudes, and the rounding of the preconditioned residual at those."""


class Experiences:
    """That with each kind of system that an operator gives, for as long as it holds."""

    def __init__(self) -> None:
        self._kept: dict[object, Experience] = {}
        self._version: object = None

    def get(self, kind: object, version: object, seems_the_same: bool) -> Experience:
        """`seems_the_same` is what a fingerprint says of an operator with a new `version`."""
        if version != self._version:
            # The history proves itself in each solve, which the rest cannot.
            self._kept = {
                key: replace(
                    old if seems_the_same else Experience(history=old.history), unchanged=False
                )
                for key, old in self._kept.items()
            }
        self._version = version
        return self._kept.setdefault(kind, Experience())
