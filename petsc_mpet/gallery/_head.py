"""A brain in cerebrospinal fluid: Stokes flow coupled to Biot's equations, on two submeshes."""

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
    """Return a mesh of the cube [−n, n]³, with each unit cube split into six tetrahedra.

    The six share the diagonal that points away from the origin. `head_mesh` bends the concentric
    cubic shells into spheres, and with this splitting no tetrahedron lies across a shell's edge.
    """
    centres = np.indices([2 * n] * 3).reshape(3, -1).T - n + 0.5
    outwards = np.sign(centres)[:, None, None]
    steps = np.array([np.tri(4, 3, -1)[:, order] for order in permutations(range(3))])
    corners = centres[:, None, None] + outwards * (steps - 0.5)
    vertices, cells = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return fd.Mesh(plex_from_cell_list(3, cells.reshape(-1, 4), vertices, fd.COMM_WORLD))


def head_mesh(n: int) -> Any:
    """Return an idealized head in metres: a ball of tissue in a layer of fluid 3 mm thick.

    A column of tissue, the brain stem, crosses the fluid and joins the ball to the skull. A
    channel, the aqueduct, connects a ventricle in the ball's centre to the outer fluid. The mesh is
    a cube with 2n cells along each edge, whose concentric shells are bent into spheres.
    """
    cube = _mirrored_cube(n)

    def beneath(x: NDArray, front: int, back: int) -> NDArray:
        """Return which points lie in the column z < 0, |x| < 1, `front` < y < `back`."""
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
    """Return the submesh of the cells with this tag. An error message calls the tag `name`."""
    message = f"{name} = {tag}: no cell of the mesh has that tag."
    try:
        volume = fd.assemble(1 * fd.dx(tag, domain=mesh))
    except ValueError as error:  # Firedrake rejects a tag that is not among the mesh's cell tags.
        raise MPETError(message) from error
    if not volume:
        raise MPETError(message)
    part = fd.Submesh(mesh, mesh.topological_dimension, tag)
    # A submesh gets the coordinates that its parent was created with. Copy the present ones, in
    # case the parent has been moved since.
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
    """Return a brain in cerebrospinal fluid: Stokes flow coupled to Biot's equations, in SI units.

    The fluid and the tissue each occupy a submesh. Blood enters the tissue at the rate
    ``inflow * sin(2πt)`` per unit volume, and the swelling tissue drives fluid through the outlet.
    Mass and stress are balanced across the interface, and the fluid slips along it by the law of
    Beavers, Joseph and Saffman. This is not an MPET system, so ``MPETPC`` uses its monolithic
    cycle.

    Parameters
    ----------
    mesh : firedrake.MeshGeometry or int, optional
        A mesh of both regions, in metres. An integer n selects an idealized spherical head with 2n
        cells across, which has the default tags. The default n, and the smallest, is 4.
    fluid : int, default 101
        The tag of the fluid's cells.
    tissue : int, default 102
        The tag of the tissue's cells.
    outlet : int or tuple of int, default 11
        The tags of the boundary facets through which fluid can leave, free of traction.
    wall : int or tuple of int, default 12
        The tags of the boundary facets on which the velocity and the displacement are zero.
    interface : int or tuple of int, default 13
        The tags of the facets between the fluid and the tissue. Firedrake gives untagged facets on
        a submesh's boundary the next free tag, which is 13 for the idealized head.
    **changes : float
        Values that replace the defaults. The fluid has ``viscosity=8e-4`` and ``density=1e3``. The
        tissue has ``youngs_modulus=1500``, ``poisson_ratio=0.479``, ``permeability=1e-16``,
        ``storage=1e-6`` and the Biot–Willis coefficient ``alpha=1``. The others are the slip
        coefficient ``slip=1``, the amplitude ``inflow=5e-3`` and the time step ``dt=0.025``.

    Returns
    -------
    Problem
        The first time step, from rest. The fields are the fluid's velocity and pressure, and the
        tissue's displacement, total pressure and pore pressure. Its ``parameters`` hold only
        ``dt``.

    Raises
    ------
    MPETError
        If the mesh lacks one of the tags, or ``changes`` has an unknown name.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.head()
    >>> _ = problem.solver(petsc_mpet.solver_parameters()).solve()
    >>> [field.name() for field in problem.solution.subfunctions]
    ['velocity', 'fluid pressure', 'displacement', 'total pressure', 'pore pressure']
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
    on_interface = fd.Measure("ds", water, intersect_measures=(fd.ds(brain),))(interface)
    # The fields in `names` have the trial functions u, pf, d, p0 and p, and these test functions.
    v, r, w, q0, q = fd.TestFunctions(W)
    mu = c.youngs_modulus / (2 + 2 * c.poisson_ratio)
    inverse_lambda = (1 - 2 * c.poisson_ratio) / (2 * mu * c.poisson_ratio)
    friction = c.slip * c.viscosity / fd.sqrt(c.permeability)

    def interface_terms(relative: Any) -> Any:
        """Return the slip friction and the normal flux of a velocity relative to the tissue."""
        along = relative - dot(relative, n) * n
        return (friction * dot(along, v - w) - dot(relative, n) * q) * on_interface

    def time_derivative_terms(u: Any, _: Any, d: Any, p0: Any, p: Any) -> Any:
        """Return the terms with a time derivative, for the fields at one time level."""
        content = c.storage * p + c.alpha * inverse_lambda * (p0 + c.alpha * p)
        stored = c.density * dot(u, v) / c.dt * in_water + content * q / c.dt * in_brain
        return stored + interface_terms(-d / c.dt)

    u, pf, d, p0, p = trials = fd.TrialFunctions(W)
    stokes = 2 * c.viscosity * inner(sym(grad(u)), grad(v)) - pf * div(v) - div(u) * r
    biot = 2 * mu * inner(sym(grad(d)), grad(w)) + p0 * div(w)
    biot += (div(d) - inverse_lambda * (p0 + c.alpha * p)) * q0
    biot += c.permeability / c.viscosity * dot(grad(p), grad(q))
    a = (
        time_derivative_terms(*trials)
        + stokes * in_water
        + biot * in_brain
        + interface_terms(u)
        + p * dot(v - w, n) * on_interface
    )
    L = (
        time_derivative_terms(*fd.split(previous))
        + c.inflow * fd.sin(2 * np.pi * time) * q * in_brain
    )
    bcs = [
        fd.DirichletBC(W.sub(k), 0, _tags_on(part, wall)) for k, part in ((0, water), (2, brain))
    ]
    return Problem(a, L, solution, previous, Parameters(dt=c.dt), bcs, time)


def _tags_on(mesh: Any, tags: Any) -> tuple[int, ...]:
    """Return the `tags` that occur on the mesh's boundary."""
    return tuple(int(x) for x in np.ravel(tags) if x in mesh.exterior_facets.unique_markers)
