"""Helpers for the gallery's meshes: building shells of tetrahedra, and checking boundary tags."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from .._report import MPETError


def sphere_points(refinement: int, octahedron: bool = False) -> NDArray:
    """Return points on the unit sphere, as the vertices of a refined icosahedron or octahedron.

    Each refinement splits every triangle into four.
    """
    corners = [(0, i, j * (1 + 5**0.5) / 2) for i in (-1, 1) for j in (-1, 1)]
    points = np.concatenate([np.roll(corners, shift, axis=1) for shift in range(3)])
    if octahedron:  # Its edges follow the equator, so that the sphere can be cut in half.
        points = np.vstack([np.eye(3), -np.eye(3)])
    for _ in range(refinement):
        faces = ConvexHull(points).simplices
        edges = np.unique(np.sort(faces[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0)
        points = np.concatenate([points, points[edges].sum(axis=1)])
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def triangles_of(points: NDArray) -> NDArray:
    """Return the triangles of the points' convex hull, as rows of sorted vertex numbers."""
    # The sorting makes `layered_mesh` split the common face of two prisms along the same diagonal.
    return np.sort(ConvexHull(points).simplices)


def layered_mesh(
    vertices: NDArray, triangles: NDArray, tag: Callable[[NDArray], int], comm: Any
) -> Any:
    """Return a mesh of tetrahedra that fills the gaps between nested copies of a surface.

    `vertices` has the shape (surfaces, points, 3), and all surfaces have the same `triangles`. The
    prism between two copies of a triangle is split into three tetrahedra. `tag` takes the centre of
    a boundary facet, and returns that facet's tag.
    """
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
    """Raise `MPETError` unless the mesh has the boundary tags that each keyword gives."""
    tags = sorted(map(int, mesh.exterior_facets.unique_markers))
    for name, surface in surfaces.items():
        if not set(np.ravel(surface)) <= set(tags):
            raise MPETError(f"{name} = {surface}: choose from the mesh's boundary tags, {tags}.")
