"""Four networks in a pulsating brain, after the Waterscapes code of Piersanti and Rognes."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import ConvexHull

from .._model import Parameters
from .._report import MPETError
from ._problem import Problem, mpet_problem

MMHG = 133.322


def shell_mesh(refinement: int = 2, layers: int | None = None, comm: Any = fd.COMM_WORLD) -> Any:
    """Return tetrahedra between spheres of radii 100 and 30, which are tagged 1 and 2."""
    layers = layers or 2**refinement
    points = _sphere_points(refinement)
    # With its vertices in order, each prism splits the same way as its neighbours.
    a, b, c = np.sort(ConvexHull(points).simplices).T
    up = len(points)
    layer = np.array([[a, b, c, c + up], [a, b, b + up, c + up], [a, a + up, b + up, c + up]])
    cells = layer.transpose(0, 2, 1) + up * np.arange(layers)[:, None, None, None]
    vertices = np.geomspace(30, 100, layers + 1)[:, None, None] * points

    plex = plex_from_cell_list(3, cells.reshape(-1, 4), vertices.reshape(-1, 3), comm)
    plex.markBoundaryFaces("surface")
    for face in plex.getStratumIS("surface", 1).indices if comm.rank == 0 else ():
        centre = plex.computeCellGeometryFVM(face)[1]
        plex.setLabelValue("Face Sets", face, 1 if np.linalg.norm(centre) > 50 else 2)
    return fd.Mesh(plex, comm=comm)


def _sphere_points(refinement: int) -> np.ndarray:
    """Return the vertices of an icosahedron whose faces were quartered so many times."""
    corners = [(0, i, j * (1 + 5**0.5) / 2) for i in (-1, 1) for j in (-1, 1)]
    points = np.concatenate([np.roll(corners, shift, axis=1) for shift in range(3)])
    for _ in range(refinement):
        faces = ConvexHull(points).simplices
        edges = np.unique(np.sort(faces[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0)
        points = np.concatenate([points, points[edges].sum(axis=1)])
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def brain(mesh: Any, *, skull: Any = 1, ventricles: Any = 2, exchange: float = 1e-6) -> Problem:
    """Return the extracellular, arterial, venous and capillary networks; mm, Pa and s.

    The skull holds u and all but the capillaries. The ventricles hold the extracellular
    and venous pressures, and the former presses on their wall. `skull` and `ventricles`
    are the mesh's tags for them, one or a tuple.
    """
    tags = sorted(map(int, mesh.exterior_facets.unique_markers))
    for name, surface in ("skull", skull), ("ventricles", ventricles):
        if not set(np.ravel(surface)) <= set(tags):
            raise MPETError(f"{name} = {surface}: choose from the mesh's boundary tags, {tags}.")
    parameters = Parameters(
        youngs_modulus=1500,
        poisson_ratio=0.4999,
        dt=0.0125,
        storage=[3.9e-4, 2.9e-4, 1.5e-5, 2.9e-4],
        alpha=[0.49, 0.25, 0.01, 0.25],
        conductivity=[1.57e-5, 0.0375, 0.0375, 0.0375],
        exchange=exchange * np.array([0, 1, 1, 0, 1, 1]),
    )
    problem = mpet_problem(mesh, 4, parameters)
    W, pulse = problem.space, fd.sin(2 * np.pi * problem.time)
    extracellular, arterial, venous = MMHG * (3 + 2 * pulse), MMHG * (70 + 10 * pulse), MMHG * 6
    problem.bcs = [fd.DirichletBC(W.sub(0), 0, skull), fd.DirichletBC(W.sub(3), arterial, skull)]
    for surface in skull, ventricles:
        problem.bcs.append(fd.DirichletBC(W.sub(2), extracellular, surface))
        problem.bcs.append(fd.DirichletBC(W.sub(4), venous, surface))

    # The tissue starts undeformed, and the wall's load is what exceeds that state's.
    resting = MMHG * np.array([3, 70, 6, 38])
    total = -resting @ [0.49, 0.25, 0.01, 0.25]
    for part, value in zip(problem.previous.subfunctions[1:], [total, *resting], strict=True):
        part.assign(value)
    problem.solution.assign(problem.previous)
    names = "extracellular", "arterial", "venous", "capillary"
    for part, name in zip(problem.solution.subfunctions[2:], names, strict=True):
        part.rename(name)
    normal_stress = total - (extracellular - resting[0])
    v = fd.TestFunctions(W)[0]
    problem.L += normal_stress * fd.inner(fd.FacetNormal(mesh), v) * fd.ds(ventricles)
    return problem
