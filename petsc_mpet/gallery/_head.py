"""A brain in its fluid: Stokes flow beside poroelastic tissue, on two submeshes."""

from itertools import permutations
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import div, dot, grad, inner, sym
from firedrake.mesh import plex_from_cell_list
from numpy.typing import NDArray

from .._model import Parameters
from .._report import MPETError
from ._meshes import check_tags
from ._problem import Problem

_SI_VALUES = {
    "viscosity": 8e-4,
    "density": 1e3,
    "youngs_modulus": 1500,
    "poisson_ratio": 0.479,
    "permeability": 1e-16,
    "storage": 1e-6,
    "alpha": 1,
    "slip": 1,
    "inflow": 5e-3,
    "dt": 0.025,
}
_FLUID, _TISSUE, _OUTLET, _WALL, _INTERFACE = 101, 102, 11, 12, 13


def _mirrored_cube(n: int) -> Any:
    """A cube's tetrahedra share its outward diagonal, so that none straddles a shell's edge."""
    centres = np.indices([2 * n] * 3).reshape(3, -1).T - n + 0.5
    outwards = np.sign(centres)[:, None, None]
    steps = np.array([np.tri(4, 3, -1)[:, order] for order in permutations(range(3))])
    corners = centres[:, None, None] + outwards * (steps - 0.5)
    vertices, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return fd.Mesh(plex_from_cell_list(3, cells.reshape(-1, 4), vertices, fd.COMM_WORLD))


def head_mesh(n: int) -> Any:
    """Return a ball of tissue on a stem, in a gap of 3 mm. An aqueduct drains its ventricle.

    It is a cube of 2n cells a side, whose shells are then bent into spheres.
    """
    cube = _mirrored_cube(n)

    def beneath(x: NDArray, front: int, back: int) -> NDArray:
        return (x[:, 2] < 0) & (np.abs(x[:, 0]) < 1) & (front < x[:, 1]) & (x[:, 1] < back)

    def centres(family: str) -> NDArray:
        space = fd.FunctionSpace(cube, family, 0)
        parts = [fd.Function(space).interpolate(x) for x in fd.SpatialCoordinate(cube)]
        return np.transpose([part.dat.data_ro_with_halos for part in parts])

    cells, faces = centres("DG"), centres("HDiv Trace")
    shell, skull = np.abs(cells).max(axis=1), np.abs(faces).max(axis=1) > n - 1e-6
    fluid = ((shell > n - 1) & ~beneath(cells, -2, -1)) | (shell < n // 3) | beneath(cells, 0, 1)
    canal = skull & beneath(faces, 1, 2)
    regions = {_FLUID: fluid, _TISSUE: ~fluid, _OUTLET: canal, _WALL: skull & ~canal}
    markers = [
        fd.Function(fd.FunctionSpace(cube, family, 0), val=1.0 * inside)
        for family, inside in zip(["DG"] * 2 + ["HDiv Trace"] * 2, regions.values(), strict=True)
    ]
    x = cube.coordinates.dat.data_with_halos
    radius = np.interp(np.abs(x).max(axis=1), [0, n - 1, n], [0, 0.07, 0.073])
    x *= (radius / np.linalg.norm(x, axis=1).clip(0.5))[:, None]
    return fd.RelabeledMesh(cube, markers, [*regions])


def _submesh(mesh: Any, name: str, tag: int) -> Any:
    if not fd.assemble(1 * fd.dx(tag, domain=mesh)):
        raise MPETError(f"{name} = {tag}: no cell of the mesh has that tag.")
    part = fd.Submesh(mesh, mesh.topological_dimension, tag)
    # A submesh has the coordinates that its parent was made with, and not the present ones.
    moved = fd.Function(part.coordinates.function_space())
    part.coordinates.assign(moved.interpolate(mesh.coordinates, allow_missing_dofs=True))
    return part


def head(
    mesh: Any = None,
    *,
    fluid: int = _FLUID,
    tissue: int = _TISSUE,
    outlet: Any = _OUTLET,
    wall: Any = _WALL,
    interface: Any = _INTERFACE,
    **changes: float,
) -> Problem:
    """Return a step for the fluid's velocity and pressure, and the tissue's three fields; SI units.

    Blood enters the tissue at the rate `inflow` sin(2πt), and drives fluid through the `outlet`.
    The `wall` holds both parts, and the fluid slips along the `interface` by the law of Beavers,
    Joseph and Saffman. These are the mesh's tags for facets, and `fluid` and `tissue` those for
    cells. A number for `mesh` is the resolution of an ideal head. `changes` replace viscosity,
    density, youngs_modulus, poisson_ratio, permeability, storage, alpha, slip, inflow or dt.
    """
    for name in changes.keys() - _SI_VALUES.keys():
        raise MPETError(f"head has no parameter {name}: choose from {', '.join(_SI_VALUES)}.")
    if mesh is None or isinstance(mesh, int):
        mesh = head_mesh(max(mesh or 0, 4))
    check_tags(mesh, outlet=outlet, wall=wall)
    water, brain = _submesh(mesh, "fluid", fluid), _submesh(mesh, "tissue", tissue)
    check_tags(water, interface=interface)
    c = SimpleNamespace(**{name: fd.Constant(x) for name, x in (_SI_VALUES | changes).items()})

    V, S = (fd.VectorFunctionSpace(x, "CG", 2) for x in (water, brain))
    P, Q = (fd.FunctionSpace(x, "CG", 1) for x in (water, brain))
    W = V * P * S * Q * Q
    solution, previous, time = fd.Function(W), fd.Function(W), fd.Constant(float(c.dt))
    names = "velocity", "fluid pressure", "displacement", "total pressure", "pore pressure"
    for part, name in zip(solution.subfunctions, names, strict=True):
        part.rename(name)

    in_water, in_brain, n = fd.dx(water), fd.dx(brain), fd.FacetNormal(water)
    between = fd.Measure("ds", water, intersect_measures=(fd.ds(brain),))(interface)
    v, r, w, q0, q = fd.TestFunctions(W)
    mu = c.youngs_modulus / (2 + 2 * c.poisson_ratio)
    softness = (1 - 2 * c.poisson_ratio) / (2 * mu * c.poisson_ratio)
    friction = c.slip * c.viscosity / fd.sqrt(c.permeability)

    def across(relative: Any) -> Any:
        """The terms in the fluid's velocity relative to the tissue."""
        along = relative - dot(relative, n) * n
        return (friction * dot(along, v - w) - dot(relative, n) * q) * between

    def rates(u: Any, _: Any, d: Any, p0: Any, p: Any) -> Any:
        content = c.storage * p + c.alpha * softness * (p0 + c.alpha * p)
        stored = c.density * dot(u, v) / c.dt * in_water + content * q / c.dt * in_brain
        return stored + across(-d / c.dt)

    u, pf, d, p0, p = trials = fd.TrialFunctions(W)
    stokes = 2 * c.viscosity * inner(sym(grad(u)), grad(v)) - pf * div(v) - div(u) * r
    biot = 2 * mu * inner(sym(grad(d)), grad(w)) + p0 * div(w)
    biot += (div(d) - softness * (p0 + c.alpha * p)) * q0
    biot += c.permeability / c.viscosity * dot(grad(p), grad(q))
    a = (
        rates(*trials)
        + stokes * in_water
        + biot * in_brain
        + across(u)
        + p * dot(v - w, n) * between
    )
    L = rates(*fd.split(previous)) + c.inflow * fd.sin(2 * np.pi * time) * q * in_brain
    bcs = [
        fd.DirichletBC(W.sub(k), 0, _present(part, wall)) for k, part in ((0, water), (2, brain))
    ]
    return Problem(a, L, solution, previous, Parameters(dt=c.dt), bcs, time)


def _present(mesh: Any, tags: Any) -> tuple[int, ...]:
    return tuple(int(x) for x in np.ravel(tags) if x in mesh.exterior_facets.unique_markers)
