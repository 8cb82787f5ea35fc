"""What depends on the release of PETSc, or on the packages that it was built with."""

import atexit

from petsc4py import PETSc

from .capi import clear_type


def has_package(name: str) -> bool:
    return PETSc.Sys.hasExternalPackage(name)


def deactivate_dm(ksp: PETSc.KSP) -> None:
    if hasattr(PETSc.KSP, "DMActive"):
        ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
    else:
        ksp.setDMActive(False)


living: dict[int, tuple[str, int]] = {}
"""The class and handle of each PC or KSP with our context. A reference would keep it alive."""


@atexit.register
def _release_contexts() -> None:
    # Older releases destroy what is left once the interpreter has gone, and crash on a context.
    if PETSc.Sys.getVersion() < (3, 24) and not PETSc.Sys.isFinalized():
        while living:
            clear_type(*living.popitem()[1])


def reason_of(ksp: PETSc.KSP) -> str:
    """Return the name that this release has for the KSP's converged reason."""
    names = (name for name, x in vars(PETSc.KSP.ConvergedReason).items() if x == ksp.reason)
    return next(names, str(ksp.reason))
