"""`-ksp_view` as text, in any library."""

import tempfile
from pathlib import Path


def view(thing):
    """Return, on every rank, what `-ksp_view` prints for a solver."""
    from petsc4py import PETSc  # The library under test has to start PETSc.

    ksp = thing.snes.ksp if hasattr(thing, "snes") else thing
    comm = ksp.comm.tompi4py()
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(f"{folder}/view")
        viewer = PETSc.Viewer().createASCII(path, comm=comm)
        ksp.view(viewer)
        viewer.destroy()
        return comm.bcast(Path(path).read_text() if comm.rank == 0 else None)
