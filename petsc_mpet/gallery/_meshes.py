"""Shells of tetrahedra, and the tags of a user's mesh."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from .._report import MPETError


def sphere_points(refinement: int, octahedron: bool = False) -> NDArray:
    """Return the vertices of an icosahedron whose faces were quartered so many times."""
    corners = [(0, i, j * (1 + 5**0.5) / 2) for i in (-1, 1) for j in (-1, 1)]
    points = np.concatenate([np.roll(corners, shift, axis=1) for shift in range(3)])
    if octahedron:  # It has edges all round the equator.
        points = np.vstack([np.eye(3), -np.eye(3)])
    for _ in range(refinement):
        faces = ConvexHull(points).simplices
        edges = np.unique(np.sort(faces[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0)
        points = np.concatenate([points, points[edges].sum(axis=1)])
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def triangles_of(points: NDArray) -> NDArray:
    # With its vertices in order, each prism splits the same way as its neighbours.
    return np.sort(ConvexHull(points).simplices)


def layered_mesh(
    vertices: NDArray, triangles: NDArray, tag: Callable[[NDArray], int], comm: Any
) -> Any:
    """Fill the gaps between copies of a surface. `tag` gets the centre of each boundary face."""
    (a, b, c), (surfaces, up, _) = triangles.T, vertices.shape
    layer = np.array([[a, b, c, c + up], [a, b, b + up, c + up], [a, a + up, b + up, c + up]])
    cells = layer.transpose(0, 2, 1) + up * np.arange(surfaces - 1)[:, None, None, None]
    used, cells = np.unique(cells, return_inverse=True)

    plex = plex_from_cell_list(3, cells.reshape(-1, 4), vertices.reshape(-1, 3)[used], comm)
    plex.markBoundaryFaces("surface")
    for face in plex.getStratumIS("surface", 1).indices if comm.rank == 0 else ():
        plex.setLabelValue("Face Sets", face, tag(plex.computeCellGeometryFVM(face)[1]))
    return fd.Mesh(plex, comm=comm)


def check_tags(mesh: Any, **surfaces: Any) -> None:
    tags = sorted(map(int, mesh.exterior_facets.unique_markers))
    for name, surface in surfaces.items():
        if not set(np.ravel(surface)) <= set(tags):
            raise MPETError(f"{name} = {surface}: choose from the mesh's boundary tags, {tags}.")
