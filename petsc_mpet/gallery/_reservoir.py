"""Production from a layered, dipping reservoir, and the subsidence of the ground above it."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import div, dot, dx, grad, inner, sym
from numpy.typing import NDArray

from .._model import Parameters
from ._problem import Problem

# In metres: the reservoir's radius, depth and thickness, and the extent of the meshed rock, which
# is large enough to approximate a half-space.
_RADIUS, _DEPTH, _THICKNESS, _FAR = 1000, 1500, 30, 30_000
# The layers' permeabilities along the bedding in millidarcy, from the bottom layer to the top.
_LAYERS = 100, 2, 500, 20, 1, 200
_MILLIDARCY, _VISCOSITY, _DAY = 1e-15, 1e-3, 86400
# The surrounding rock is practically impermeable. Its storage is this fraction of the reservoir's,
# and its permeability is this many millidarcy.
_TIGHT = 1e-8


def reservoir(refinement: int = 4, *, dip: float = 10, comm: Any = fd.COMM_WORLD) -> Problem:
    """Return production from a layered oil reservoir in elastic rock, in SI units.

    The reservoir is a disc with a radius of 1 km and a thickness of 30 m. It lies 1.5 km below the
    ground, which is at z = 0. Each of its six layers is ten times less permeable across the bedding
    than along it. A well at x = 400 m produces 250 m³ a day, and the time step is 30 days. All rock
    has Young's modulus 5 GPa and Poisson's ratio 0.25. The values are typical, and describe no
    particular field.

    The cells are prisms that are up to 2000 times wider than they are thick, which makes the
    problem hard for multigrid.

    Parameters
    ----------
    refinement : int, default 4
        The refinement level of the mesh. Each level halves the cells' width, and doubles the number
        of layers of cells above and below the reservoir.
    dip : float, default 10
        The angle in degrees by which the reservoir rises along x.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The mesh's communicator.

    Returns
    -------
    Problem
        The first time step of Biot's equations. The fields are the displacement and the pressure,
        both of degree 1 and both relative to the state before production. Its ``parameters`` hold
        only ``dt``.

    Examples
    --------
    Production lowers the pressure:

    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.reservoir(2)
    >>> _ = problem.solver(petsc_mpet.solver_parameters()).solve()
    >>> displacement, pressure = problem.solution.subfunctions
    >>> bool(pressure.dat.data_ro.min() < 0)
    True
    """
    mesh, rock = _mesh(refinement, np.tan(np.radians(dip)), comm)
    W = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    solution, previous = fd.Function(W), fd.Function(W)
    for part, name in zip(solution.subfunctions, ["displacement", "pressure"], strict=True):
        part.rename(name)

    mu, lmbda, dt = fd.Constant(2e9), fd.Constant(2e9), fd.Constant(30 * _DAY)
    sand = fd.conditional(rock > 0, 1, 0)
    alpha, storage = 0.8 * sand, 4e-10 * (sand + _TIGHT)
    normal = fd.Constant([-np.sin(np.radians(dip)), 0, np.cos(np.radians(dip))])
    bedding = fd.Identity(3) - 0.9 * fd.outer(normal, normal)
    K = (rock + _TIGHT) * _MILLIDARCY / _VISCOSITY * bedding

    def content(u: Any, p: Any) -> Any:
        return (alpha * div(u) + storage * p) * q

    a = 2 * mu * inner(sym(grad(u)), sym(grad(v))) + (lmbda * div(u) - alpha * p) * div(v)
    a -= content(u, p) + dt * dot(K * grad(p), grad(q))

    x, y, _ = fd.SpatialCoordinate(mesh)
    well = fd.Function(rock.function_space())
    well.interpolate(rock * fd.exp(-((x - 400) ** 2 + y**2) / 100**2))
    well *= 250 / _DAY / fd.assemble(well * dx)
    L = dt * well * q - content(*fd.split(previous))
    bcs = [fd.DirichletBC(W.sub(0), 0, side) for side in ("on_boundary", "bottom")]
    measure, time = dx(degree=2), fd.Constant(float(dt))
    return Problem(a * measure, L * measure, solution, previous, Parameters(dt=dt), bcs, time)


def _mesh(refinement: int, slope: float, comm: Any) -> tuple[Any, fd.Function]:
    """Return the mesh, and each cell's permeability in millidarcy, which is 0 outside the disc."""
    rings, beside = 2**refinement, 2 ** (refinement - 1)
    above = np.interp(np.linspace(0, 1, beside + 1) ** 1.5, [0, 1], [_THICKNESS / 2, _DEPTH])
    below = np.append(0, np.geomspace(above[1], _FAR, beside))
    within = np.linspace(-1, 1, len(_LAYERS) + 1) * _THICKNESS / 2
    levels = np.concatenate([-below[:0:-1], within, above[1:]])
    radii = np.linspace(0, _RADIUS, rings // 2 + 1)
    growth = np.linspace(0, 1, rings // 2 + 1)[1:] ** 1.5
    radii = np.append(radii, _RADIUS * (_FAR / _RADIUS) ** growth)

    mesh = fd.ExtrudedMesh(fd.UnitDiskMesh(refinement, comm=comm), len(levels) - 1, 1)
    cells = fd.VectorFunctionSpace(mesh, "DG", 0)
    centres = fd.Function(cells).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    rock = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    by_level = np.pad(_LAYERS, beside)[centres[:, 2].astype(int)]
    rock.dat.data[:] = by_level * (np.hypot(centres[:, 0], centres[:, 1]) < 0.5)

    points: NDArray = mesh.coordinates.dat.data
    ring = np.hypot(points[:, 0], points[:, 1])
    radius = radii[np.rint(ring * rings).astype(int)]
    points[:, :2] *= (radius / ring.clip(0.5 / rings))[:, None]
    height = levels[np.rint(points[:, 2]).astype(int)]
    # The dip fades away far from the reservoir, and towards the ground and the mesh's base.
    rise = slope * points[:, 0] / np.maximum(radius / (2 * _RADIUS), 1)
    fading = np.interp(height, [-_FAR, within[0], within[-1], _DEPTH], [0, 1, 1, 0])
    points[:, 2] = height - _DEPTH + rise * fading
    return mesh, rock
