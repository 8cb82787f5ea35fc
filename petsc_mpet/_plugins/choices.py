"""What the user of a KSP has chosen."""

from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

from .._petsc import Caller, Scope, has_default_test, prefix_of, under
from .._report import MPETError

# PETSc's 30 is short of what a hard problem takes, and a restart throws its progress away.
RESTART = 100
# Whoever leaves `preonly` in comes from a direct solver, and has never chosen a tolerance.
_PREONLY_RTOL = 1e-8
PREONLY = "preonly", "none"


def calling_options(thing: PETSc.Object) -> dict[str, str]:
    """Return the options of the KSP and SNES with this prefix, which may be gone by the solve."""
    options = under(prefix_of(thing))
    return {name: x for name, x in options.items() if name.startswith(("ksp_", "snes_type"))}


def tolerances(ksp: PETSc.KSP) -> tuple[float, float, float, int]:
    """Return rtol, atol, divtol and the most iterations."""
    rtol, atol, divtol, most = ksp.getTolerances()
    if ksp.getType() not in PREONLY:
        return rtol, atol, divtol, most
    given = PETSc.Options(prefix_of(ksp))  # PETSc does not read them for this type.
    rtol, atol = given.getReal("ksp_rtol", rtol), given.getReal("ksp_atol", atol)
    return min(rtol, _PREONLY_RTOL), atol, divtol, given.getInt("ksp_max_it", most)


def restart(prefix: str, otherwise: int = RESTART) -> int:
    count = PETSc.Options(prefix).getInt("ksp_gmres_restart", otherwise)
    if count < 1:
        raise MPETError(f"ksp_gmres_restart = {count}: give a positive count.")
    return count


def why_petsc_decides(ksp: PETSc.KSP, caller: Caller | None) -> str | None:
    """Return why the KSP's own convergence test is in force and not ours, if it is."""
    if caller is Caller.PRECONDITIONER:
        return "inside another PC"
    if ksp.getType() in PREONLY:
        return None
    for option in "ksp_convergence_test", "ksp_norm_type", "ksp_converged_maxits":
        if under(prefix_of(ksp) + option):
            return f"as {option} is set"
    if not has_default_test(ksp):
        return "as the KSP has a convergence test of its own"
    if ksp.getNormType() != _usual_norm(ksp.getType(), ksp.getPCSide()):
        return "as the KSP has a norm type of its own"
    return None


@cache
def _usual_norm(method: str, side: int) -> int:
    # PETSc does not tell a side that was chosen from one that a chosen norm implied.
    with Scope() as scope:
        fresh = scope.own(PETSc.KSP().create(MPI.COMM_SELF))
        fresh.setType(method)
        fresh.setPCSide(side)
        return fresh.getNormType()
