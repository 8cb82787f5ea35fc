"""Reading the Gmsh file that `-mesh` names, and checking its unit of length and boundary tags.

Firedrake's `Mesh` reads the file. If the mesh cannot be used, all ranks exit together with a
one-line message that names the cause.
"""

from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from _cli import FIRST_RANK, decode, read_file, refuse

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

MILLIMETRES_PER_UNIT = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3}
# An organ measures between 1 and 1000 mm. A mesh outside that range is probably in another unit.
_SMALLEST_ORGAN, _LARGEST_ORGAN = 1, 1000
# Firedrake reads Exodus and CGNS files too, if PETSc was built with those libraries.
_SUFFIXES = ".msh", ".e", ".exo", ".cgns"

UNIT_FLAG = ("", "unit of length in the mesh file: m, cm, mm or um; required unless it is mm")


def read_mesh(path: str, unit: str) -> Any:
    """Return the mesh in a file, with its coordinates converted from `unit` to millimetres.

    If `unit` is empty, the file is taken to be in millimetres, and is refused unless the mesh is
    between 1 and 1000 across.
    """
    if unit and unit not in MILLIMETRES_PER_UNIT:
        refuse(f"-unit {unit}: choose from {', '.join(MILLIMETRES_PER_UNIT)}.")
    mesh = _load(Path(path))
    points = mesh.coordinates.dat.data_ro
    ends = np.array([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    across = ends.sum(axis=0).max()
    if not unit and not _SMALLEST_ORGAN < across < _LARGEST_ORGAN:
        name, likely = ("metres", "m") if across <= _SMALLEST_ORGAN else ("micrometres", "um")
        refuse(
            f"-mesh {path}: the mesh is {across:.3g} across, so it seems to be in {name}. "
            f"Give -unit {likely}, or -unit mm if it really is in millimetres."
        )
    mesh.coordinates.dat.data[:] *= MILLIMETRES_PER_UNIT[unit or "mm"]
    return mesh


def _load(path: Path) -> Any:
    """Return the mesh as it is in the file. PETSc is given a copy without a byte-order mark."""
    content, suffix = read_file("-mesh", path), path.suffix.lower()
    if suffix not in _SUFFIXES:
        refuse(f"-mesh {path}: give a Gmsh file, whose name ends in .msh.")
    if suffix == ".msh":
        # Only the first line is decoded, because the rest of a Gmsh file may be binary.
        first_line, newline, rest = content.lstrip().partition(b"\n")
        header = decode(first_line, "-mesh", path)
        if header.strip() != "$MeshFormat":
            refuse(
                f"-mesh {path}: the file is empty, or its first line is not $MeshFormat. "
                "Give a file in Gmsh's format 2.2 or 4.1, with Unix or Windows line ends."
            )
        content = header.encode() + newline + rest
    with TemporaryDirectory() as folder:
        copy = Path(folder, path.stem + suffix)
        copy.write_bytes(content)
        # PETSc parses the file on the first rank only, so an error in a parallel read would leave
        # the other ranks waiting. The first rank therefore tries a serial read first.
        if problem := MPI.COMM_WORLD.bcast(_problem_with(copy) if FIRST_RANK else None):
            refuse(f"-mesh {path}: {problem}.")
        return fd.Mesh(str(copy))


def _problem_with(path: Path) -> str | None:
    """Read a mesh file on this rank alone, and return why it cannot be used, or None if it can."""
    try:
        plex = PETSc.DMPlex().createFromFile(str(path), comm=PETSc.COMM_SELF)
    except PETSc.Error as error:
        reason = str(error).splitlines()[-1].removeprefix("[0] ")
        return f'the file is cut short, damaged or in an unsupported format. PETSc says "{reason}"'
    dimension, vertices = plex.getDimension(), plex.getStratumSize("depth", 0)
    coordinates = plex.getCoordinatesLocal().size
    plex.destroy()
    if dimension != 3:
        return "the mesh has no volume cells. Run gmsh -3, and put the volume in a physical group"
    if coordinates != 3 * vertices:
        return "the mesh has elements of second order or higher. Save it with Mesh.ElementOrder = 1"
    return None


def check_known_tags(mesh: Any, **surfaces: tuple[int, ...]) -> None:
    """Exit with a message if a tag is not on the mesh's boundary, or is given more than once.

    Each keyword is the name of a flag, and its value is the tags that the user gave for the flag.
    """
    tags = [tag for surface in surfaces.values() for tag in surface]
    flags = " and ".join(f"-{name}" for name in surfaces)
    for tag, count in Counter(tags).items():
        if count > 1:
            refuse(f"The tag {tag} is given twice in {flags}.")
    present = sorted(map(int, mesh.exterior_facets.unique_markers))
    if unknown := sorted(set(tags) - set(present)):
        refuse(
            f"The mesh has no boundary tag {unknown[0]}. "
            f"Set {flags} from the mesh's boundary tags, {present}."
        )


def check_tags(mesh: Any, **surfaces: tuple[int, ...]) -> None:
    """Make the checks of `check_known_tags`, and also exit unless the tags cover the boundary."""
    check_known_tags(mesh, **surfaces)
    tags = [tag for surface in surfaces.values() for tag in surface]
    flags = " or ".join(f"-{name}" for name in surfaces)
    whole, named = (fd.assemble(1 * fd.ds(x, domain=mesh)) for x in ("everywhere", tuple(tags)))
    if named < (1 - 1e-10) * whole:
        left = sorted(set(map(int, mesh.exterior_facets.unique_markers)) - set(tags))
        cause = (
            f"has the tags {left}. Add each of them to {flags}"
            if left
            else "has no tag in the mesh file. Put every boundary surface in a physical group"
        )
        refuse(f"{100 * (1 - named / whole):.2g}% of the boundary's area {cause}.")
