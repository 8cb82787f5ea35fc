"""Brain perfusion with rank-one conductivities, after the code of Józsa et al."""

from typing import Any

import firedrake as fd

from ._problem import Problem, flow


def perfusion(n: int = 12, *, comm: Any = fd.COMM_WORLD) -> Problem:
    """Return arterioles, capillaries and venules in a 100 mm cube; mm, Pa and s.

    The top is the cortex, and the lower half is white matter. Arterioles and venules conduct
    only along rays that fan out from a point 50 mm below the cube. The rays cross the mesh at
    every shallow angle, which is much harder than following it or ending near the boundary.
    """
    mesh = fd.CubeMesh(n, n, n, 100, comm=comm)
    ray = fd.SpatialCoordinate(mesh) - fd.as_vector([50, 50, -50])
    direction = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    direction.interpolate(ray / fd.sqrt(fd.inner(ray, ray)))
    density = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    density.interpolate(fd.conditional(ray[2] < 100, 1 / 2.507, 1))

    W = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", 1)] * 3)
    p, q = fd.TrialFunctions(W), fd.TestFunctions(W)
    along = fd.outer(direction, direction)
    conductivity = [8.33e-4 * along, 4.28e-7, 2.468e-3 * along]
    a = flow(conductivity, [1.326e-6 * density, 0, 4.641e-6 * density], p, q) * fd.dx
    solution = fd.Function(W)
    for part, name in zip(solution.subfunctions, ["arteriole", "capillary", "venule"], strict=True):
        part.rename(name)
    bcs = [fd.DirichletBC(W.sub(0), 1e4, 6), fd.DirichletBC(W.sub(2), 0, 6)]
    return Problem(a, fd.Constant(0) * q[0] * fd.dx, solution, fd.Function(W), None, bcs)
