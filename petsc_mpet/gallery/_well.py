"""A well in fractured rock, with the fluxes as unknowns so that each cell conserves mass."""

from typing import Any

import firedrake as fd
from firedrake import div, dx, grad, inner, sym

from .._model import Parameters
from ._problem import Problem, as_constants

# The block's width in m, the radius in m over which the well's sink is spread, and the rate in
# m³/s. By symmetry only a quarter of the rock around the well is meshed, with a quarter of the
# rate.
_WIDTH, _WELL_RADIUS, _RATE = 100, 25, 0.02 / 4


def well(n: int = 8, *, exchange: float = 1e-14, comm: Any = fd.COMM_WORLD) -> Problem:
    """Return a well in fractured sandstone, with the Darcy fluxes as unknowns, in SI units.

    The two fluid networks are the pores and the fractures. The fluxes are Raviart–Thomas functions
    and the pressures are piecewise constant, so that each cell conserves mass.

    The domain is a cube 100 m wide, which is a quarter of the rock around a well on the z axis. The
    well pumps 20 litres a second from the fractures in the lower half of the rock. The pressures
    stay at their initial value of zero on the two sides away from the well, and all other faces are
    impermeable. The top is free of traction, and the normal displacement is zero on the other
    faces. The time step is five minutes. The values are typical, and describe no particular site.

    Parameters
    ----------
    n : int, default 8
        The mesh has n × n × n cubes, each split into six tetrahedra.
    exchange : float, default 1e-14
        The exchange coefficient between the pores and the fractures, in 1/(Pa s).
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The mesh's communicator.

    Returns
    -------
    Problem
        The first time step, from rest. The fields are the displacement, the fluxes in the pores and
        in the fractures, and the pressures in the pores and in the fractures.

    Raises
    ------
    MPETError
        If ``exchange`` is negative.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.well(4)
    >>> _ = problem.solver(petsc_mpet.solver_parameters()).solve()
    >>> [field.name() for field in problem.solution.subfunctions]
    ['displacement', 'pore flux', 'fracture flux', 'pore pressure', 'fracture pressure']
    """
    stated = Parameters(
        youngs_modulus=14e9,
        poisson_ratio=0.2,
        alpha=[0.6, 0.2],
        storage=[1e-10, 1e-11],
        conductivity=[1e-13, 1e-10],
        exchange=exchange,
        dt=300,
    )
    given, mesh = as_constants(stated, 2), fd.CubeMesh(n, n, n, _WIDTH, comm=comm)
    Z, Q = fd.FunctionSpace(mesh, "RT", 1), fd.FunctionSpace(mesh, "DG", 0)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * Z * Z * Q * Q
    (u, *flow), (v, *tests) = fd.TrialFunctions(W), fd.TestFunctions(W)
    z, p, y, q = flow[:2], flow[2:], tests[:2], tests[2:]
    solution, previous = fd.Function(W), fd.Function(W)
    names = "displacement", "pore flux", "fracture flux", "pore pressure", "fracture pressure"
    for part, name in zip(solution.subfunctions, names, strict=True):
        part.rename(name)

    def content(u: Any, p: Any) -> Any:
        return sum((given.alpha[j] * div(u) + given.storage[j] * p[j]) * q[j] for j in range(2))

    loading = given.alpha[0] * p[0] + given.alpha[1] * p[1]
    a = 2 * given.mu * inner(sym(grad(u)), sym(grad(v))) + (given.lmbda * div(u) - loading) * div(v)
    a -= content(u, p) + given.dt * given.exchange[0] * (p[0] - p[1]) * (q[0] - q[1])
    for j, K in enumerate(given.conductivity):
        a += given.dt * (inner(z[j], y[j]) / K - p[j] * div(y[j]) - q[j] * div(z[j]))

    x = fd.SpatialCoordinate(mesh)
    screen = fd.Function(Q).interpolate(
        fd.conditional(x[2] < _WIDTH / 2, fd.exp(-4 * (x[0] ** 2 + x[1] ** 2) / _WELL_RADIUS**2), 0)
    )
    screen *= _RATE / fd.assemble(screen * dx)
    old_u, _, _, *old_p = fd.split(previous)
    L = given.dt * screen * q[1] - content(old_u, old_p)

    rollers = (1, 2), (3, 4), 5
    bcs = [fd.DirichletBC(W.sub(0).sub(k), 0, sides) for k, sides in enumerate(rollers)]
    bcs += [fd.DirichletBC(W.sub(j), 0, (1, 3, 5, 6)) for j in (1, 2)]
    return Problem(a * dx, L * dx, solution, previous, given, bcs, fd.Constant(float(given.dt)))
