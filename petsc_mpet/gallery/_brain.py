"""Four networks in a pulsating brain, after the Waterscapes code of Piersanti and Rognes."""

from typing import Any

import firedrake as fd
import numpy as np

from .._model import Parameters
from ._meshes import check_tags, layered_mesh, sphere_points, triangles_of
from ._problem import Problem, mpet_problem

MMHG = 133.322


def shell_mesh(refinement: int = 2, layers: int | None = None, comm: Any = fd.COMM_WORLD) -> Any:
    """Return tetrahedra between spheres of radii 100 and 30, which are tagged 1 and 2."""
    layers = layers or 2**refinement
    points = sphere_points(refinement)
    vertices = np.geomspace(30, 100, layers + 1)[:, None, None] * points
    return layered_mesh(
        vertices, triangles_of(points), lambda x: 1 if np.linalg.norm(x) > 50 else 2, comm
    )


def brain(mesh: Any, *, skull: Any = 1, ventricles: Any = 2, exchange: float = 1e-6) -> Problem:
    """Return the extracellular, arterial, venous and capillary networks; mm, Pa and s.

    The skull holds u and all but the capillaries. The ventricles hold the extracellular
    and venous pressures, and the former presses on their wall. `skull` and `ventricles`
    are the mesh's tags for them, one or a tuple.
    """
    check_tags(mesh, skull=skull, ventricles=ventricles)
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
