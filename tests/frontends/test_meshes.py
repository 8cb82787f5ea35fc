"""The solver on each kind of mesh that Firedrake provides."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, dot, dS_h, dS_v, ds_v, dx, grad, jump
from helpers import checked_iterations
from models import biot
from viewing import Viewed

from petsc_mpet import Parameters, gallery, solver_parameters


def ragged():
    """Return an extruded mesh whose columns have different numbers of layers."""
    base = fd.UnitIntervalMesh(8, distribution_parameters={"partition": False}, comm=fd.COMM_SELF)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Firedrake has deprecated variable layers.
        return fd.ExtrudedMesh(base, [[0, 6 + k % 3] for k in range(8)], 1 / 8)


SOLIDS = {
    "periodic interval": lambda: fd.PeriodicUnitIntervalMesh(24),
    "periodic square": lambda: fd.PeriodicUnitSquareMesh(8, 8),
    "periodic cube": lambda: fd.PeriodicUnitCubeMesh(3, 3, 3),
    "disk": lambda: fd.UnitDiskMesh(2),
    "ball": lambda: fd.UnitBallMesh(1),
    "refined": lambda: fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1)[-1],
    "extrusion": lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(8), 8),
    "periodic extrusion": lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(8), 8, periodic=True),
    "radial extrusion": lambda: fd.ExtrudedMesh(
        fd.CircleManifoldMesh(24), 4, 0.2, extrusion_type="radial"
    ),
    "ragged extrusion": ragged,
    "annulus": lambda: fd.AnnulusMesh(2, 1, nr=4, nt=24),
    "solid torus": lambda: fd.SolidTorusMesh(3, 1, nR=8),
}
SURFACES = {
    "circle": lambda: fd.CircleManifoldMesh(24),
    "sphere": lambda: fd.UnitIcosahedralSphereMesh(2),
    "cubed sphere": lambda: fd.UnitCubedSphereMesh(2),
    "cylinder": lambda: fd.CylinderMesh(12, 4),
    "torus": lambda: fd.TorusMesh(16, 8, 2, 1),
}


@pytest.mark.sweep("refined")
@pytest.mark.mpi
@pytest.mark.parametrize("name", SOLIDS)
def test_solids(name):
    """A spring term replaces the Dirichlet conditions, as some of these meshes have no boundary."""
    problem = biot(SOLIDS[name](), storage=0.1)
    (u, _), (v, q), x = problem.trials, problem.tests, fd.SpatialCoordinate(problem.mesh)
    problem.a += dot(u, v) * dx
    problem.L += fd.sin(2 * np.pi * x[0]) * (q + v[0]) * dx(degree=2)
    problem.bcs = []
    solver = problem.solver(solver_parameters())
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).has_degree_1_level


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("name", SURFACES)
def test_networks_on_a_surface(name):
    mesh = SURFACES[name]()
    stated = Parameters(conductivity=[1, 1e-3], exchange=10, storage=[1, 0])
    problem = gallery.mpt_problem(mesh, 2, stated)
    problem.L += (2 + fd.SpatialCoordinate(mesh)[0]) * fd.TestFunctions(problem.space)[0] * dx
    assert checked_iterations(problem, solver_parameters()) <= 15


@pytest.mark.slow
@pytest.mark.mpi
def test_a_discontinuous_pressure_on_a_periodic_extrusion():
    mesh = SOLIDS["periodic extrusion"]()
    problem = biot(mesh, Q=fd.FunctionSpace(mesh, "DQ", 1))
    p, q, n = problem.trials[1], problem.tests[1], fd.FacetNormal(mesh)
    inside = 80 * dot(jump(p, n), jump(q, n))
    inside -= dot(avg(grad(p)), jump(q, n)) + dot(avg(grad(q)), jump(p, n))
    problem.a += 1e-3 * (inside * (dS_h + dS_v) + 80 * p * q * ds_v(2))
    problem.bcs = [fd.DirichletBC(problem.space.sub(0), 0, 1)]
    assert checked_iterations(problem, solver_parameters()) <= 45
