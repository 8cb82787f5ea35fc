"""The package's exceptions and warnings, and the `Report` that a set-up writes for the user.

`-ksp_view` and `-pc_mpet_summary` print from that `Report`. This module does not import PETSc.
"""

import re
import traceback
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

# Matches a failed allocation: PETSc's error code 55, or the message of hypre, CHOLMOD or libc.
_NO_MEMORY = re.compile(r"error code 55\b|out of memory|(unable to|cannot) allocate", re.IGNORECASE)


class MPETError(ValueError):
    """Invalid input, an unsupported problem, a failed factorization or a lack of memory.

    The message names the cause and a remedy. The class derives from ``ValueError``.

    Notes
    -----
    PETSc wraps an exception that is raised during a set-up or a solve in a
    ``petsc4py.PETSc.Error``. The last line of that error's text is then the message, and its
    ``__cause__`` is the ``MPETError``. The solver can be used again afterwards.

    Examples
    --------
    >>> import petsc_mpet
    >>> try:
    ...     petsc_mpet.Parameters(mu=-1)
    ... except petsc_mpet.MPETError as error:
    ...     print(error)
    pc_mpet_mu = -1: -1 is not a finite positive number.
    """


class NotMPET(MPETError):
    """The system's fields do not fit the block preconditioner for MPET.

    The message is a clause that completes "Not an MPET system, as ...".
    """


class Indefinite(MPETError):
    """The fields are those of MPET, but a term has the wrong sign, so a block is not definite."""


class FactorFailed(MPETError):
    """A factorization of one block has failed."""


class OutOfMemory(FactorFailed, MemoryError):
    """The set-up or the solve cannot allocate the memory that it needs."""

    def __init__(self, what: str) -> None:
        """`what` completes the sentence "Out of memory ..."."""
        super().__init__(
            f"Out of memory {what}. To use less memory, set pc_mpet_max_factor_size 0, so that no "
            "large block is factored; set pc_mpet_history 0 and ksp_gmres_restart 30; "
            "in Firedrake set mat_type nest; or spread the problem over more compute nodes."
        )


class MPETWarning(UserWarning):
    """A warning about input that is suspect or makes the solve slow. The solution is unaffected.

    It is issued, for example, if stated parameters contradict the matrix, if no solver reads an
    option that begins with ``mpet_``, if multigrid is slow on a block, or if a solve takes over 100
    iterations. One preconditioner issues each warning once, and under MPI only rank 0 prints it.
    The class derives from ``UserWarning``.

    Notes
    -----
    A solve that has not converged issues a ``RuntimeWarning`` instead, and leaves a negative
    converged reason in the KSP.

    Examples
    --------
    Misspell an inner solver's option, and catch the warning:

    >>> import warnings
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> options = petsc_mpet.solver_parameters(mpet_netwrok_pc_type="lu")
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", petsc_mpet.MPETWarning)
    ...     _ = gallery.square(8).solver(options).solve()
    >>> [
    ...     "mpet_netwrok_pc_type" in str(warning.message)
    ...     for warning in caught
    ...     if warning.category is petsc_mpet.MPETWarning
    ... ]
    [True]
    """


def warn(rank: int, message: str, category: type[Warning]) -> None:
    # Only rank 0 prints the warning. The other ranks issue it too, silently, so that all ranks
    # raise together if the program has turned warnings into errors.
    with warnings.catch_warnings(record=True) if rank else nullcontext():
        warnings.warn(message, category, stacklevel=3)


def last_line(error: BaseException) -> str:
    """Return the last line of the error's message, without PETSc's "[rank]" prefix."""
    return re.sub(r"^\[\d+\] ", "", str(error).strip().rpartition("\n")[2]) or repr(error)


def root_cause(error: BaseException) -> BaseException:
    """Return the Python exception that a `PETSc.Error` wraps, or else `error` itself."""
    while type(error).__module__ == "petsc4py.PETSc" and error.__cause__ is not None:
        error = error.__cause__
    return error


def is_our_fault(error: BaseException) -> bool:
    """Return whether the error indicates a bug in this package.

    It does if its traceback passes through the package, and it is none of these: an `MPETError`, a
    warning, an interrupt, a lack of memory, or a bug that `explained` has already reported.
    """
    cause, package = root_cause(error), Path(__file__).parent
    frames = traceback.extract_tb(cause.__traceback__)
    is_from_package = any(package in Path(frame.filename).parents for frame in frames)
    is_expected = isinstance(cause, MPETError | Warning | _InternalError) or lacks_memory(cause)
    return is_from_package and isinstance(cause, Exception) and not is_expected


def lacks_memory(error: BaseException) -> bool:
    """Return whether numpy, PETSc or a library beneath PETSc has failed to allocate memory."""
    cause = root_cause(error)
    is_petsc_error = type(cause).__module__ == "petsc4py.PETSc"
    return isinstance(cause, MemoryError) or (
        is_petsc_error and bool(_NO_MEMORY.search(str(cause)))
    )


class _InternalError(RuntimeError):
    """A bug in this package, with a message that asks the user to report it."""


def explained(error: Exception) -> Exception:
    """Return the exception to show to the user in place of `error`.

    A failed allocation becomes `OutOfMemory`, and a bug in this package becomes a request to report
    it. Any other error is returned unchanged.
    """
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
    """One row of the summary's table: a block's solver, with its measured quality and cost."""

    name: str
    """The block, such as "displacement"."""
    solver: str
    """The solver, such as "Gauss-Seidel"."""
    steps: float | None = None
    """The GMRES iterations that reduce a random error to 1% with this solver; None if unmeasured.
    """
    is_weak: bool = False
    """Whether `steps` exceeds the limit that the set-up has for this solver."""
    memory: float = 0
    """The bytes that building the solver has allocated, summed over all ranks."""
    set_up_seconds: float = 0
    seconds: float = 0
    """The time that this rank has spent applying the solver in the present solve."""


@dataclass
class Report:
    """What a set-up has to tell the user. Each step of the set-up adds to it."""

    lines: list[str] = field(default_factory=list)
    """The lines that `-ksp_view` prints."""
    warnings: dict[str, str] = field(default_factory=dict)
    """One message for each topic. A PC issues the warning on a topic only once."""
    decisions: list[str] = field(default_factory=list)
    """The subset of `lines` that the summary prints too."""
    blocks: list[BlockRecord] = field(default_factory=list)

    def note(self, *lines: str) -> None:
        """Add lines to `-ksp_view`."""
        self.lines += lines

    def decide(self, line: str) -> None:
        """Add a line to both `-ksp_view` and the summary."""
        self.note(line)
        self.decisions.append(line)

    def warn(self, topic: str, message: str) -> None:
        """Add a warning, unless there is one on this topic already."""
        self.warnings.setdefault(topic, message)

    def contradict(self, finding: str) -> None:
        """Warn that the stated parameters contradict the matrix. `finding` says how."""
        self.warn(
            "parameters",
            f"The stated parameters contradict the operator: {finding}. "
            "The operator's own coefficients are used.",
        )

    def include(self, other: "Report") -> None:
        """Append another report. On a topic that both warn of, this report's message stays."""
        self.lines += other.lines
        self.decisions += other.decisions
        self.blocks += other.blocks
        self.warnings = other.warnings | self.warnings
