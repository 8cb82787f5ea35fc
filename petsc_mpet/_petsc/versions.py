"""Code that depends on PETSc's release, or on the external packages that PETSc was built with."""

import atexit

from petsc4py import PETSc

from .capi import clear_type


def has_package(name: str) -> bool:
    return PETSc.Sys.hasExternalPackage(name)


def deactivate_dm(ksp: PETSc.KSP) -> None:
    """Keep the KSP from using its DM to compute the operator, right-hand side or initial guess."""
    if hasattr(PETSc.KSP, "DMActive"):
        ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
    else:
        ksp.setDMActive(False)


living: dict[int, tuple[str, int]] = {}
"""The kind ("PC" or "KSP") and C handle of each object that has an `MPETPC` or `MPETKSP` context.

The key is the `id` of the context. A handle is stored because a petsc4py reference would keep the
object alive.
"""


@atexit.register
def _release_contexts() -> None:
    # Before 3.24, PETSc destroys the remaining objects after the Python interpreter has shut down,
    # and crashes on any object that still has a Python context.
    if PETSc.Sys.getVersion() < (3, 24) and not PETSc.Sys.isFinalized():
        while living:
            clear_type(*living.popitem()[1])


def reason_of(ksp: PETSc.KSP) -> str:
    """Return the name of the KSP's converged reason, as this release of petsc4py spells it."""
    names = (name for name, x in vars(PETSc.KSP.ConvergedReason).items() if x == ksp.reason)
    return next(names, str(ksp.reason))
