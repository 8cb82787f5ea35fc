"""What depends on the release of PETSc, or on the packages that it was built with."""

import atexit

from petsc4py import PETSc

from .capi import clear_type, identity


def has_package(name: str) -> bool:
    return PETSc.Sys.hasExternalPackage(name)


def extracts_in_any_order() -> bool:
    """Whether `createSubMatrix` takes unsorted index sets under MPI."""
    return PETSc.Sys.getVersion() >= (3, 20)


def snes_state(matrix: PETSc.Mat) -> PETSc.Vec | None:
    """Return the iterate at which a SNES has last assembled this matrix."""
    return matrix.query("__SNES_latest_X")


def version(matrix: PETSc.Mat) -> tuple[int, int] | None:
    """Return what changes whenever the matrix does; None if it can change unseen."""
    return (
        None if matrix.getType() in ("python", "shell") else (identity(matrix), matrix.stateGet())
    )


def deactivate_dm(ksp: PETSc.KSP) -> None:
    if hasattr(PETSc.KSP, "DMActive"):
        ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
    else:
        ksp.setDMActive(False)


living_pcs: dict[int, int] = {}
"""The handle of each PC with a context of ours, oldest first. A reference would keep it alive."""


@atexit.register
def _release_contexts() -> None:
    # Older releases destroy what is left once the interpreter has gone, and crash on a PCPYTHON.
    if PETSc.Sys.getVersion() < (3, 24) and not PETSc.Sys.isFinalized():
        while living_pcs:
            clear_type(living_pcs.popitem()[1])
