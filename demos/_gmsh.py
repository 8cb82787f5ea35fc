"""Reading a user's Gmsh file, or saying in one line why it will not do.

PETSc reads on the first rank alone, and a bad file leaves the others waiting. So every rank
looks through the file first.
"""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from _cli import refuse

import firedrake as fd
import numpy as np
from _text import file_with, plain
from mpi4py import MPI

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3}
# Gmsh's numbers for the elements of the first order.
_FLAT, _VOLUMES = {15, 1, 2, 3}, {4, 5, 6, 7}
# No organ is under a millimetre across, and none is over a metre.
_PLAUSIBLE = 1, 1000
_BINARY = re.compile(rb"\s*\$MeshFormat\s+\S+\s+1\s")


def read_mesh(path: str, unit: str) -> Any:
    """Return the mesh in mm. Without a `unit`, the file has to look as if it were."""
    if unit and unit not in MILLIMETRES:
        refuse(f"-unit {unit}: choose from {', '.join(MILLIMETRES)}.")
    file = Path(path)
    if file.is_file():
        content = file.read_bytes()
        is_text = file.suffix.lower() == ".msh" and not _BINARY.match(content)
        file = plain(file) if is_text else file_with(content, file)
    if problem := _problem_with(file):
        refuse(f"-mesh {path}: {problem}.")
    mesh = fd.Mesh(str(file))
    points = mesh.coordinates.dat.data_ro
    ends = np.array([points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    across = ends.sum(axis=0).max()
    if not unit and not _PLAUSIBLE[0] < across < _PLAUSIBLE[1]:
        name, likely = ("metres", "m") if across <= _PLAUSIBLE[0] else ("micrometres", "um")
        refuse(
            f"-mesh {path} is {across:.3g} across, so it seems to be in {name}: "
            f"give -unit {likely}, or -unit mm if that is its size."
        )
    mesh.coordinates.dat.data[:] *= MILLIMETRES[unit or "mm"]
    return mesh


def check_known_tags(mesh: Any, **surfaces: tuple[int, ...]) -> None:
    """Refuse unless the mesh has each tag, and one surface alone has it."""
    tags = [tag for surface in surfaces.values() for tag in surface]
    flags = " and ".join(f"-{name}" for name in surfaces)
    for tag, count in Counter(tags).items():
        if count > 1:
            refuse(f"The tag {tag} is given twice in {flags}.")
    present = sorted(map(int, mesh.exterior_facets.unique_markers))
    if unknown := sorted(set(tags) - set(present)):
        refuse(f"There is no tag {unknown[0]}: choose from the mesh's boundary tags, {present}.")


def check_tags(mesh: Any, **surfaces: tuple[int, ...]) -> None:
    """Refuse unless the surfaces cover the boundary, and each part of it once."""
    check_known_tags(mesh, **surfaces)
    tags = [tag for surface in surfaces.values() for tag in surface]
    flags = " and ".join(f"-{name}" for name in surfaces)
    whole, named = (fd.assemble(1 * fd.ds(x, domain=mesh)) for x in ("everywhere", tuple(tags)))
    if named < (1 - 1e-10) * whole:
        left = sorted(set(map(int, mesh.exterior_facets.unique_markers)) - set(tags))
        how = (
            f"has the tags {left}, which are not in {flags}" if left else "is untagged in the file"
        )
        refuse(f"{100 * (1 - named / whole):.2g}% of the boundary {how}.")


def _problem_with(path: Path) -> str | None:
    if not path.is_file():
        return "there is no such file"
    if path.suffix != ".msh":
        return None if path.suffix in (".e", ".exo", ".cgns") else "give a .msh file"
    content = path.read_bytes()
    header = re.match(rb"\s*\$MeshFormat\s+([24]\.\d+)\s+([01])\s", content)
    if not header:
        return "it does not begin with $MeshFormat 2.2 or 4.1, as Gmsh writes it"
    for section in re.findall(rb"^\$(?!End)([A-Za-z]+)\r?$", content, re.MULTILINE):
        if section.islower() or section.isupper():
            return f"Gmsh's section names have capitals as in $EndNodes, unlike ${section.decode()}"
        if b"$End" + section not in content:
            return f"the file is cut short in its ${section.decode()}"
    elements = re.search(rb"\$Elements\r?\n(.*)\$EndElements", content, re.DOTALL)
    if not elements or b"$Nodes" not in content:
        return "the file is cut short: it lacks its $Nodes or $Elements"
    read = _types_in_binary if header[2] == b"1" else _types_in_text
    try:
        types = read(elements[1], header[1].startswith(b"2"))
    except (IndexError, ValueError):
        return "its $Elements are cut short or damaged"
    if types - _FLAT - _VOLUMES:
        return "it has elements of the second order or higher; save it with Mesh.ElementOrder = 1"
    if not types & _VOLUMES:
        return "it has no volume cells; mesh it with gmsh -3, and make the volume a physical group"
    return None


def _types_in_text(section: bytes, old: bool) -> set[int]:
    header, *lines = filter(bytes.strip, section.splitlines())
    count = int(header.split()[0])
    if old:
        types, read = {int(line.split(maxsplit=2)[1]) for line in lines}, count
    else:
        types, read = set(), 0
        for _ in range(count):
            *_, kind, size = map(int, lines[read].split())
            types.add(kind)
            read += 1 + size
    if read != len(lines):
        raise ValueError
    return types


def _types_in_binary(section: bytes, old: bool) -> set[int]:
    nodes = {15: 1, 1: 2, 2: 3, 3: 4, 4: 4, 5: 8, 6: 6, 7: 5}
    types, position = set(), section.index(b"\n") + 1 if old else 32
    while position < len(section) - 2:
        words = np.frombuffer(section, "<i4", 4, position).tolist()
        kind, size = words[:2] if old else words[2:]
        types.add(kind)
        if kind not in nodes:
            break
        if old:
            position += 12 + 4 * size * (1 + words[2] + nodes[kind])
        else:
            position += 20 + 8 * size * (1 + nodes[kind])
    return types
