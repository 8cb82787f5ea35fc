"""What the user is told: errors, warnings, and the choices that `-ksp_view` lists."""

import re
import traceback
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

# PETSc's own code for a failed allocation, and the words of hypre, CHOLMOD and libc.
_NO_MEMORY = re.compile(r"error code 55\b|out of memory|(unable to|cannot) allocate", re.IGNORECASE)


class MPETError(ValueError):
    """Input that the preconditioner cannot serve. The message names the cause and a remedy."""


class NotMPET(MPETError):
    """The block form cannot take the system. The message completes "as ..."."""


class Indefinite(MPETError):
    """The fields are MPET's, but the signs are not."""


class FactorFailed(MPETError):
    """A factorization of one block has failed."""


class OutOfMemory(FactorFailed, MemoryError):
    """The set-up or the solve cannot get the memory that it needs."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"Out of memory {what}. To need less, set pc_mpet_max_factor_size 0, so that no block "
            "of an MPET system is factored; set pc_mpet_history 0 and ksp_gmres_restart 30; in "
            "Firedrake set mat_type nest; or spread the problem over more nodes."
        )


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
    """Return whether the error is neither a refusal, nor a lack of memory, nor the user's own."""
    cause, package = root_cause(error), Path(__file__).parent
    frames = traceback.extract_tb(cause.__traceback__)
    ours = any(package in Path(frame.filename).parents for frame in frames)
    is_expected = isinstance(cause, MPETError | Warning | _InternalError) or lacks_memory(cause)
    return ours and isinstance(cause, Exception) and not is_expected


def lacks_memory(error: BaseException) -> bool:
    """Return whether numpy, PETSc or a library beneath PETSc has failed to allocate memory."""
    cause = root_cause(error)
    is_petscs = type(cause).__module__ == "petsc4py.PETSc"
    return isinstance(cause, MemoryError) or (is_petscs and bool(_NO_MEMORY.search(str(cause))))


class _InternalError(RuntimeError):
    pass


def explained(error: Exception) -> Exception:
    """Return the exception that the user is to see in place of this one, which may be the same."""
    cause = root_cause(error)
    if lacks_memory(cause) and not isinstance(cause, OutOfMemory):
        return OutOfMemory(f"in petsc_mpet ({last_line(cause).rstrip('.')})")
    if not is_our_fault(error):
        return error
    return _InternalError(
        f"This is a fault in petsc_mpet, not in your input ({type(cause).__name__}: "
        f"{last_line(cause)}). Please report it with this traceback. Meanwhile try "
        "-mpet_displacement_pc_type lu or -mpet_network_pc_type lu, or solve with -pc_type lu."
    )


@dataclass
class BlockRecord:
    """What the set-up has built for one block, and how well and at what cost that works."""

    name: str
    solver: str
    steps: float | None = None
    """The steps that GMRES needs to remove a random error, if the set-up has measured them."""
    is_weak: bool = False
    """Whether those are more than a good solver for this block takes."""
    memory: float = 0
    """In bytes, on all ranks together."""
    set_up_seconds: float = 0
    seconds: float = 0
    """The time that this rank has spent in applying the solver so far."""


@dataclass
class Report:
    """Every step of the set-up writes here, and the PC passes it on."""

    lines: list[str] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    """By topic; the user hears of each topic once."""
    decisions: list[str] = field(default_factory=list)
    """Those of the lines that the summary repeats."""
    blocks: list[BlockRecord] = field(default_factory=list)

    def note(self, *lines: str) -> None:
        self.lines += lines

    def decide(self, line: str) -> None:
        self.note(line)
        self.decisions.append(line)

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
        self.decisions += other.decisions
        self.blocks += other.blocks
        self.warnings = other.warnings | self.warnings
