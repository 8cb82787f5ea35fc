"""What the user of a KSP has chosen."""

from functools import cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc import Scope, has_petscs_test, option_text, prefix_of, under
from .._report import MPETError
from .._system import State

# PETSc's 30 is short of what a hard problem takes, and a restart throws its progress away.
RESTART = 100
# For whoever has never chosen a tolerance, as the users of a direct solver have not.
_RTOL = 1e-8
PREONLY = "preonly", "none"


class Stopping(NamedTuple):
    rtol: float
    atol: float
    divtol: float
    max_it: int
    note: str = ""
    """Why these are not the KSP's own."""


def calling_options(thing: PETSc.Object) -> dict[str, str]:
    """Return the options of the KSP and SNES with this prefix, which may be gone by the solve."""
    options = under(prefix_of(thing))
    return {name: x for name, x in options.items() if name.startswith(("ksp_", "snes_ksp_"))}


def stopping(ksp: PETSc.KSP, state: State | None) -> Stopping:
    own, given = Stopping(*ksp.getTolerances()), PETSc.Options(prefix_of(ksp))

    def stated(name: str, otherwise: float) -> float:
        value = given.getReal(name, otherwise)
        return value if value >= 0 else otherwise  # PETSC_DEFAULT and its like are negative.

    if ksp.getType() in PREONLY:  # PETSc does not read the options for this type.
        unlimited = (option_text(prefix_of(ksp) + "ksp_max_it") or "").lower() == "unlimited"
        max_it = np.iinfo(np.int32).max if unlimited else given.getInt("ksp_max_it", own.max_it)
        own = own._replace(
            rtol=min(stated("ksp_rtol", own.rtol), _RTOL),
            atol=stated("ksp_atol", own.atol),
            max_it=max_it if max_it >= 0 else own.max_it,
        )
    elif state.sets_rtol if state else given.getBool("snes_ksp_ew", False):
        rtol = stated("ksp_rtol", _RTOL)
        own = own._replace(rtol=rtol, note=f", for rtol {rtol:g} and not Eisenstat and Walker's")
    return own


def restart(prefix: str, otherwise: int = RESTART) -> int:
    count = PETSc.Options(prefix).getInt("ksp_gmres_restart", otherwise)
    if count < 1:
        raise MPETError(f"ksp_gmres_restart = {count}: give a positive count.")
    return count


def has_true_norm(ksp: PETSc.KSP) -> bool:
    """Whether monitors and `ksp_atol` are for the true residual, as on the right they are."""
    return ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED


def why_petsc_decides(ksp: PETSc.KSP) -> str | None:
    """Return what test or norm of its own the user has given a Krylov method, if any."""
    given = under(prefix_of(ksp))
    if "ksp_convergence_test" in given:
        return "as ksp_convergence_test is set"
    if PETSc.Options(prefix_of(ksp)).getBool("ksp_converged_maxits", False):
        return "as ksp_converged_maxits is set"
    if ksp.getConvergenceTest() or not has_petscs_test(ksp):
        return "as the KSP has a convergence test of its own"
    # A norm implies a side, and only the options tell which of the two was chosen.
    implied = "ksp_norm_type" in given and "ksp_pc_side" not in given
    if ksp.getNormType() != _usual_norm(ksp.getType(), None if implied else ksp.getPCSide()):
        return "as the KSP has a norm type of its own"
    return None


@cache
def _usual_norm(method: str, side: int | None) -> int:
    with Scope() as scope:
        fresh = scope.own(PETSc.KSP().create(MPI.COMM_SELF))
        fresh.setType(method)
        if side is not None:
            fresh.setPCSide(side)
        return fresh.getNormType()
