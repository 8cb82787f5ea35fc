"""The public function `summary`."""

from collections.abc import Iterator
from typing import Any

from petsc4py import PETSc

from .._frontends import ksp_behind
from .._report import MPETError
from .pc import MPETPC, mpet_context
from .reporter import SUMMARY


def summary(solver: Any) -> str:
    """Return a report of at most 25 lines on a solver's latest solve.

    It is the text that `-pc_mpet_summary` prints: the fields, the method, each block's solver with
    its measured quality, time and memory, what was rebuilt, the estimated errors and, if the solve
    was slow or has failed, the likely cause. Under MPI one rank may call it alone, and the times
    are that rank's.

    Parameters
    ----------
    solver
        A KSP or a SNES, or a solver or a problem of Firedrake, FEniCS or DOLFINx. `MPETPC` may
        also be a split of its PCFIELDSPLIT.

    Returns
    -------
    str

    Raises
    ------
    MPETError
        If the solver does not use `MPETPC`, or has not solved yet.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> solver = gallery.square(8).solver(petsc_mpet.solver_parameters())
    >>> solver.solve()
    >>> print(petsc_mpet.summary(solver))  # doctest: +ELLIPSIS
    petsc_mpet summary...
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
    """Yield each MPETPC within a PC, such as a field split or Firedrake's `AssembledPC`."""
    if (context := mpet_context(pc)) is not None:
        yield context
    elif pc.getType() == "python":
        if isinstance(inner := getattr(pc.getPythonContext(), "pc", None), PETSc.PC):
            yield from _contexts(inner)
    elif pc.getType() == "fieldsplit":
        for ksp in pc.getFieldSplitSubKSP():
            yield from _contexts(ksp.pc)
