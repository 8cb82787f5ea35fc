"""Brain perfusion with rank-one conductivity tensors, after the code of Józsa et al."""

from typing import Any

import firedrake as fd

from ._problem import Problem, flow


def perfusion(n: int = 12, *, comm: Any = fd.COMM_WORLD) -> Problem:
    """Return steady blood flow in a rigid cube of brain tissue, in units of mm, Pa and s.

    The three networks are the arterioles, the capillaries and the venules, after the code of Józsa
    et al. The cube is 100 mm wide. Its top is the surface of the cortex, where the arterioles have
    a pressure of 10 kPa and the venules of 0. Its lower half is white matter, in which exchange is
    2.5 times weaker.

    The arterioles and venules conduct only along rays that fan out from a point 50 mm below the
    cube, so their conductivity tensors have rank one. The rays cross the mesh lines at all small
    angles. That is much harder for multigrid than rays that follow the mesh or end near the
    boundary.

    Parameters
    ----------
    n : int, default 12
        The mesh has n × n × n cubes, each split into six tetrahedra.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The mesh's communicator.

    Returns
    -------
    Problem
        The steady problem, with three piecewise linear pressures. Its ``parameters`` are None,
        because the coefficients vary in space.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.perfusion(4)
    >>> _ = problem.solver(petsc_mpet.solver_parameters()).solve()
    >>> [field.name() for field in problem.solution.subfunctions]
    ['arteriole', 'capillary', 'venule']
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
