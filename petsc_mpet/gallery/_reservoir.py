"""Production from a layered, dipping reservoir, and the subsidence of the ground above it."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import div, dot, dx, grad, inner, sym
from numpy.typing import NDArray

from .._model import Parameters
from ._problem import Problem

# In m. The rock is meshed so far out that it stands for a half-space.
_RADIUS, _DEPTH, _THICKNESS, _FAR = 1000, 1500, 30, 30_000
# The layers' permeabilities along the bedding, from the lowest, in millidarcy.
_LAYERS = 100, 2, 500, 20, 1, 200
_MILLIDARCY, _VISCOSITY, _DAY = 1e-15, 1e-3, 86400
# The rock around the reservoir holds and passes this fraction of its fluid, which is as none.
_TIGHT = 1e-8


def reservoir(refinement: int = 4, *, dip: float = 10, comm: Any = fd.COMM_WORLD) -> Problem:
    """Return (u, p) for a disc of oil sand in elastic rock; m, Pa and s, from the initial state.

    The disc has a radius of 1 km, is 30 m thick, lies 1.5 km beneath the ground at z = 0, and rises
    along x by `dip` degrees. Its six layers are ten times less permeable across than along. A well
    400 m up the dip draws 250 m³ a day, and a step is 30 days. All rock has E = 5 GPa and ν = 0.25.
    The values are ours, and typical. The cells are prisms, up to 2000 times wider than thick.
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
    """Return the mesh, and each cell's permeability in millidarcy."""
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
    # The beds level out far from the reservoir, and towards the ground and the base.
    rise = slope * points[:, 0] / np.maximum(radius / (2 * _RADIUS), 1)
    fading = np.interp(height, [-_FAR, within[0], within[-1], _DEPTH], [0, 1, 1, 0])
    points[:, 2] = height - _DEPTH + rise * fading
    return mesh, rock
