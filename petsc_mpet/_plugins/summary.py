"""The public function `summary`, which finds the report on a solver's latest solve."""

from collections.abc import Iterator
from typing import Any

from petsc4py import PETSc

from .._frontends import ksp_behind
from .._report import MPETError
from .pc import MPETPC, mpet_context
from .reporter import SUMMARY


def summary(solver: Any) -> str:
    """Return a report of at most 25 lines on a solver's latest solve.

    The report is the text that the option ``-pc_mpet_summary`` prints. It lists the fields, the
    method, each block's solver with its measured quality, time and memory, what was rebuilt, the
    iteration count and each field's estimated error. If the solve was slow or has failed, it gives
    the likely cause.

    The call is not collective. Under MPI one rank may call it alone, and gets its own timings.

    Parameters
    ----------
    solver : object
        A petsc4py KSP or SNES, or a solver or problem object of Firedrake, legacy FEniCS or
        DOLFINx. Its PC must be ``MPETPC``, or contain ``MPETPC`` as a split of a PCFIELDSPLIT or
        inside Firedrake's ``AssembledPC``. If there are several, the first is reported on.

    Returns
    -------
    str
        The report, ready to print.

    Raises
    ------
    MPETError
        If the solver does not use ``MPETPC``, or has not solved yet.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> solver = gallery.square(8).solver(petsc_mpet.solver_parameters())
    >>> _ = solver.solve()
    >>> print(petsc_mpet.summary(solver))  # doctest: +ELLIPSIS
    petsc_mpet summary...
      fields  displacement 0; total pressure 1; networks 2, 3
    ...CONVERGED_RTOL...
    """
    found = getattr(solver, SUMMARY, None)
    if (ksp := ksp_behind(solver)) is not None:
        found = next((context._reporter.summary for context in _contexts(ksp.pc)), None)
    if found is None:
        raise MPETError(
            f"summary: this {type(solver).__name__} has not solved with MPETPC. Give a solver that "
            "uses it, after a solve, or set the option pc_mpet_summary."
        )
    return str(found)


def _contexts(pc: PETSc.PC) -> Iterator[MPETPC]:
    """Yield the PC's MPETPC, or each one that is nested in a field split or an `AssembledPC`."""
    if (context := mpet_context(pc)) is not None:
        yield context
    elif pc.getType() == "python":
        if isinstance(inner := getattr(pc.getPythonContext(), "pc", None), PETSc.PC):
            yield from _contexts(inner)
    elif pc.getType() == "fieldsplit":
        for ksp in pc.getFieldSplitSubKSP():
            yield from _contexts(ksp.pc)
