"""Solids that are thin, folded, jagged or held by inertia.

Such a solid yields little to *long waves*, which are pressures that vary slowly in space. The
pressures' Schur complement then needs a second term, whose KSP has the prefix `mpet_long_waves_`.
"""

import firedrake as fd
import numpy as np
import pytest
from firedrake.mesh import plex_from_cell_list
from helpers import NO_FACTORS, checked_iterations, options
from models import Spelling, biot, spelled
from viewing import Viewed

from petsc_mpet import gallery
from petsc_mpet.gallery._meshes import layered_mesh, sphere_points, triangles_of


def channel(cells=4, length=50, **values):
    """Return a strip of unit width with `cells` across it, clamped on both sides and one end."""
    problem = biot(fd.RectangleMesh(cells * length, cells, length, 1), **values)
    problem.L += fd.SpatialCoordinate(problem.mesh)[0] * problem.tests[0][0] * fd.dx
    problem.bcs = [fd.DirichletBC(problem.space.sub(0), 0, (1, 3, 4))]
    return problem


def inertia(total):
    """Return a Newmark step of 1 ms in soil, with a total pressure if `total` is true."""
    soil = dict(mu=1e7, lmbda=2e7, storage=1e-10, K=1e-11, dt=1e-3, weight=2e4, source=0)
    problem = biot(fd.SquareMesh(32, 32, 10), total, **soil)
    problem.a += fd.Constant(8e9) * fd.inner(problem.trials[0], problem.tests[0]) * fd.dx
    return problem


CASES = {
    "clamped channel": lambda: channel(total=True, lmbda=1e5, storage=1),
    "finely resolved channel": lambda: channel(24, 12, total=True, lmbda=1e5, storage=1),
    "undrained channel": lambda: channel(total=True, storage=0, K=1e-8),
    "channel in two fields": lambda: channel(storage=0, K=1e-8),
    "inertia": lambda: inertia(True),
    "inertia in two fields": lambda: inertia(False),
}


@pytest.mark.sweep("clamped channel", "channel in two fields")
@pytest.mark.mpi("clamped channel", "inertia")
@pytest.mark.parametrize("name", CASES)
def test_long_waves(name):
    problem = CASES[name]()
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 30
    assert any(name.startswith("long_waves") for name in Viewed(solver).pcs)


@pytest.mark.sweep("gmres-35-order0")
@pytest.mark.mpi("gmres-35-order0")
@pytest.mark.parametrize("order", [("u", "p0", "p1", "p2"), ("u", "p1", "p2")])
@pytest.mark.parametrize(("method", "limit"), [("gmres", 35), ("minres", 100)])
def test_two_networks_in_a_channel(order, method, limit):
    mesh = fd.RectangleMesh(200, 4, 50, 1)
    problem = spelled(Spelling(order=order), mesh, conductivity=[1e-8, 1e-2], exchange=1e-6)
    problem.bcs = [fd.DirichletBC(problem.space.sub(0), 0, (1, 3, 4))]
    assert checked_iterations(problem, options(method)) <= limit


def test_a_thick_solid_gets_no_term_for_long_waves():
    solver = gallery.footing(4).solver(options())
    solver.solve()
    assert not any(name.startswith("long_waves") for name in Viewed(solver).pcs)


def folded_and_jagged(n):
    """Return a wavy sheet cut out of a cube's cells, with a small part of its surface tagged 2."""
    cube = fd.CubeMesh(n, n, n, 60, comm=fd.COMM_SELF)
    points, cells = cube.coordinates.dat.data_ro, cube.coordinates.cell_node_map().values
    x, y, z = points[cells].mean(axis=1).T
    used, cells = np.unique(
        cells[abs(z - 30 - 14 * np.sin(x / 7) * np.cos(y / 11)) < 7], return_inverse=True
    )
    plex = plex_from_cell_list(3, cells.reshape(-1, 4), points[used], fd.COMM_WORLD)
    plex.markBoundaryFaces("surface")
    for face in plex.getStratumIS("surface", 1).indices if fd.COMM_WORLD.rank == 0 else ():
        plex.setLabelValue("Face Sets", face, 1 + (plex.computeCellGeometryFVM(face)[1][0] < 5))
    return fd.Mesh(plex)


@pytest.mark.sweep("22.8-1", "5000-0")
@pytest.mark.mpi("5000-0")
@pytest.mark.parametrize(
    ("ratio", "storage"), [(5000, 1), (22.8, 1), (2, 1), (5000, 0), (2000, 0), (2, 0)]
)
def test_a_brain_that_is_folded_and_jagged(ratio, storage):
    problem = gallery.brain(folded_and_jagged(14))
    problem.parameters.lmbda.assign(ratio * float(problem.parameters.mu))
    for constant in problem.parameters.storage:
        constant.assign(storage * float(constant))
    solver = problem.solver(options(), appctx={})
    assert checked_iterations(problem, solver) <= (50 if ratio > 100 else 40)
    assert Viewed(solver).networks == "one at a time" or (ratio, storage) == (2, 0)


@pytest.mark.parametrize(("tuned", "expected"), [({}, "hypre"), ({"pc_type": "lu"}, "lu")], ids=str)
def test_the_default_is_boomeramg_unless_the_user_chooses_another_solver(tuned, expected):
    problem = CASES["clamped channel"]()
    solver = problem.solver(options(**{f"mpet_long_waves_{x}": y for x, y in tuned.items()}))
    assert checked_iterations(problem, solver) <= 30
    assert Viewed(solver).pcs["long_waves"] == expected


def thin_cortex(refinement):
    """Return a folded shell of irregular cells, 3 mm thick. Its top is tagged 2."""
    points = sphere_points(refinement)
    points += np.random.default_rng(0).normal(0, 0.2 / 2**refinement, points.shape)
    x, y, z = (points := points / np.linalg.norm(points, axis=1, keepdims=True)).T
    radii = 60 + 7 * np.sin(9 * x) * np.sin(9 * y + 1) + 7 * np.sin(8 * z)
    vertices = (radii + np.linspace(0, 3, 3)[:, None])[:, :, None] * points
    return layered_mesh(vertices, triangles_of(points), lambda x: 1 + (x[2] > 50), fd.COMM_WORLD)


@pytest.mark.slow
@pytest.mark.mpi("False")
@pytest.mark.parametrize("is_half_held", [False, True])
def test_a_thin_cortex_without_factors(is_half_held):
    problem = gallery.brain(mesh := thin_cortex(3))
    if is_half_held:
        height = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(
            fd.SpatialCoordinate(mesh)[2]
        )
        skull = problem.bcs[0]
        skull.nodes = skull.nodes[height.dat.data_ro_with_halos[skull.nodes] < 0]
    solver = problem.solver(options() | NO_FACTORS, appctx={})
    exact = problem.solver(options(mpet_displacement_pc_type="cholesky"), appctx={})
    assert checked_iterations(problem, solver) <= min(1.3 * checked_iterations(problem, exact), 55)
    assert Viewed(solver).has_incomplete_factor


def test_without_hypre(without_hypre):
    problem = gallery.brain(folded_and_jagged(14))
    assert checked_iterations(problem) <= 50


@pytest.mark.slow
@pytest.mark.mpi
def test_one_node_without_storage_adds_no_term_for_the_networks():
    mesh = fd.RectangleMesh(288, 24, 12, 1)
    x, y = fd.SpatialCoordinate(mesh)
    beside = fd.And(abs(x - 6) < 1 / 24, abs(y - 0.5) < 1 / 24)
    storage = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(beside, 0, 1))
    problem = biot(mesh, total=True, lmbda=1e5, storage=storage)
    problem.bcs = [fd.DirichletBC(problem.space.sub(0), 0, (1, 3, 4))]
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 30
    assert Viewed(solver).long_waves_on_the_load


@pytest.mark.mpi("0.001")
@pytest.mark.parametrize("storage", [10, 1.7, 1e-3])
def test_a_negative_lambda(storage):
    problem = channel(total=True, lmbda=-0.5, storage=storage)
    assert checked_iterations(problem, solver := problem.solver(options())) <= 20
    assert Viewed(solver).form == "triangular"
