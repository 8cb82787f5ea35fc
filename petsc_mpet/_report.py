"""What the user is told: errors, warnings, and the choices that `-ksp_view` lists."""

import re
import traceback
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path


class MPETError(ValueError):
    """Input that the preconditioner cannot serve. The message names the cause and a remedy."""


class NotMPET(MPETError):
    """The block form cannot take the system. The message completes "as ..."."""


class Indefinite(MPETError):
    """The fields are MPET's, but the signs are not."""


class MPETWarning(UserWarning):
    """The answer will be right, but the input deserves a look."""


def warn(rank: int, message: str, category: type[Warning]) -> None:
    # Every rank warns, in case warnings are errors, but only the first is heard.
    with warnings.catch_warnings(record=True) if rank else nullcontext():
        warnings.warn(message, category, stacklevel=3)


def last_line(error: BaseException) -> str:
    return re.sub(r"^\[\d+\] ", "", str(error).strip().rpartition("\n")[2]) or repr(error)


def root_cause(error: BaseException) -> BaseException:
    """Return the Python exception that a `PETSc.Error` has carried out of a callback."""
    while type(error).__module__ == "petsc4py.PETSc" and error.__cause__ is not None:
        error = error.__cause__
    return error


def is_our_fault(error: BaseException) -> bool:
    """Whether it is neither a refusal nor from a callback of the user's."""
    cause, package = root_cause(error), Path(__file__).parent
    frames = traceback.extract_tb(cause.__traceback__)
    ours = any(package in Path(frame.filename).parents for frame in frames)
    expected = MPETError | Warning | MemoryError | _InternalError
    return ours and isinstance(cause, Exception) and not isinstance(cause, expected)


class _InternalError(RuntimeError):
    pass


def internal_error(error: BaseException) -> RuntimeError:
    cause = root_cause(error)
    return _InternalError(
        f"This is a fault in petsc_mpet, not in your input ({type(cause).__name__}: "
        f"{last_line(cause)}). Please report it with this traceback. Meanwhile try "
        "-mpet_displacement_pc_type lu or -mpet_network_pc_type lu, or solve with -pc_type lu."
    )


@dataclass
class Report:
    """Every step of the set-up writes here, and the PC passes it on."""

    lines: list[str] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    """By topic; the user hears of each topic once."""

    def note(self, *lines: str) -> None:
        self.lines += lines

    def warn(self, topic: str, message: str) -> None:
        self.warnings.setdefault(topic, message)

    def contradict(self, finding: str) -> None:
        self.warn(
            "parameters",
            f"The stated parameters contradict the operator: {finding}. "
            "The operator's own coefficients are used.",
        )

    def include(self, other: "Report") -> None:
        self.lines += other.lines
        self.warnings = other.warnings | self.warnings
