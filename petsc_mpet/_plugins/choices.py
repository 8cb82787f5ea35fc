"""Reading the user's settings of a KSP: its tolerances, restart length and convergence test."""

from functools import cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc import Scope, has_petscs_test, option_text, prefix_of, under
from .._report import MPETError
from .._system import State

# The default restart length. A hard problem takes more than PETSc's default of 30 iterations, and a
# restart discards the Krylov space.
RESTART = 100
# The tolerance where the user has had no reason to set one: under `preonly`, which PETSc means for
# direct solvers, and under Eisenstat and Walker's rule.
_DEFAULT_RTOL = 1e-8
# The KSP types that apply the PC once and return the result as the solution.
PREONLY = "preonly", "none"


class Stopping(NamedTuple):
    """The values of `ksp_rtol`, `ksp_atol`, `ksp_divtol` and `ksp_max_it` for one solve."""

    rtol: float
    atol: float
    divtol: float
    max_it: int
    note: str = ""
    """Text for `-ksp_view` that says why `rtol` is not the KSP's own value; usually empty."""


def ksp_options(petsc_object: PETSc.Object) -> dict[str, str]:
    """Return the `ksp_` and `snes_ksp_` options under the object's prefix.

    The caller saves them during `setFromOptions`, because Firedrake and other libraries may delete
    them from the database before the solve.
    """
    options = under(prefix_of(petsc_object))
    return {name: x for name, x in options.items() if name.startswith(("ksp_", "snes_ksp_"))}


def stopping(ksp: PETSc.KSP, state: State | None) -> Stopping:
    """Return the tolerances for the KSP's next solve. `state` is the calling nonlinear solver's.

    They are the KSP's own, with two exceptions. Under `preonly` they come from the options, and
    rtol is at most 1e-8. If a SNES sets a loose rtol by Eisenstat and Walker's rule, the option
    `ksp_rtol` or else 1e-8 replaces that value.
    """
    own, given = Stopping(*ksp.getTolerances()), PETSc.Options(prefix_of(ksp))

    def stated(name: str, default: float) -> float:
        value = given.getReal(name, default)
        return value if value >= 0 else default  # Special values such as PETSC_DEFAULT are < 0.

    if ksp.getType() in PREONLY:  # PETSc does not read the tolerances' options for this type.
        unlimited = (option_text(prefix_of(ksp) + "ksp_max_it") or "").lower() == "unlimited"
        max_it = np.iinfo(np.int32).max if unlimited else given.getInt("ksp_max_it", own.max_it)
        own = own._replace(
            rtol=min(stated("ksp_rtol", own.rtol), _DEFAULT_RTOL),
            atol=stated("ksp_atol", own.atol),
            max_it=max_it if max_it >= 0 else own.max_it,
        )
    elif state.sets_rtol if state else given.getBool("snes_ksp_ew", False):
        rtol = stated("ksp_rtol", _DEFAULT_RTOL)
        note = f", with rtol {rtol:g} in place of the Eisenstat-Walker tolerance"
        own = own._replace(rtol=rtol, note=note)
    return own


def restart(prefix: str, default: int = RESTART) -> int:
    """Return the option `ksp_gmres_restart`, checked."""
    count = PETSc.Options(prefix).getInt("ksp_gmres_restart", default)
    if count < 1:
        raise MPETError(f"ksp_gmres_restart = {count}: give a number of iterations, 1 or greater.")
    return count


def has_true_norm(ksp: PETSc.KSP) -> bool:
    """Return whether monitors and `ksp_atol` use the true residual, as under a right PC."""
    return ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED


def why_users_test_applies(ksp: PETSc.KSP) -> str | None:
    """Return why the user's convergence test replaces the per-field test, or None if it does not.

    It does if the user has set a convergence test, `ksp_converged_maxits`, or a norm type other
    than the Krylov method's default. The reason is a clause for `-ksp_view`.
    """
    given = under(prefix_of(ksp))
    if "ksp_convergence_test" in given:
        return "as ksp_convergence_test is set"
    if PETSc.Options(prefix_of(ksp)).getBool("ksp_converged_maxits", False):
        return "as ksp_converged_maxits is set"
    if ksp.getConvergenceTest() or not has_petscs_test(ksp):
        return "as the KSP has a convergence test of its own"
    # Setting a norm type can change the PC's side, and setting a side can change the norm type.
    # Only the options show which of the two the user has set.
    implied = "ksp_norm_type" in given and "ksp_pc_side" not in given
    if ksp.getNormType() != _default_norm(ksp.getType(), None if implied else ksp.getPCSide()):
        return "as the KSP has a norm type of its own"
    return None


@cache
def _default_norm(method: str, side: int | None) -> int:
    """Return the default norm type of a KSP type on this side, or on its default side if None."""
    with Scope() as scope:
        fresh = scope.own(PETSc.KSP().create(MPI.COMM_SELF))
        fresh.setType(method)
        if side is not None:
            fresh.setPCSide(side)
        return fresh.getNormType()
