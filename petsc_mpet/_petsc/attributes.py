"""Store Python values on a PETSc object, for as long as that object lives."""

from typing import Any

from petsc4py import PETSc


def attach(thing: PETSc.Object, name: str, value: object) -> None:
    """Store a Python value under `name` on a PC, KSP or SNES, until PETSc destroys that object.

    `thing.setAttr` is not safe for this. In older releases of petsc4py, such as 3.20, the garbage
    collector erases an object's attributes when it frees any Python wrapper of the object, so that
    one rank could lose a value that the other ranks still have. The value is therefore stored on an
    empty index set that is composed with the object. The wrappers of that index set never reach the
    garbage collector.
    """
    carrier = PETSc.IS().createStride(0, comm=PETSc.COMM_SELF)
    carrier.setAttr("value", value)
    thing.compose(f"petsc_mpet_{name}", carrier)
    carrier.destroy()


def attached(thing: PETSc.Object, name: str) -> Any:
    """Return the value that `attach` has stored under this name, or None."""
    carrier = thing.query(f"petsc_mpet_{name}")
    return carrier.getAttr("value") if carrier else None
