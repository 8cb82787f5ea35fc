"""What depends on the release of PETSc, or on the packages that it was built with."""

from petsc4py import PETSc


def has_package(name: str) -> bool:
    return PETSc.Sys.hasExternalPackage(name)


def snes_state(matrix: PETSc.Mat) -> PETSc.Vec | None:
    """Return the iterate at which a SNES has last assembled this matrix."""
    return matrix.query("__SNES_latest_X")


def version(matrix: PETSc.Mat) -> tuple[int, int] | None:
    """Return what changes whenever the matrix does; None if it can change unseen."""
    return None if matrix.getType() in ("python", "shell") else (matrix.id, matrix.stateGet())


def deactivate_dm(ksp: PETSc.KSP) -> None:
    if hasattr(PETSc.KSP, "DMActive"):
        ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
    else:
        ksp.setDMActive(False)
