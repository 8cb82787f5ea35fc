"""Iteration counts across parameters, meshes and dimensions, with every field checked."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
from helpers import assign, checked_iterations, iterations, options
from viewing import Viewed

from petsc_mpet import Parameters, gallery

CORNERS = list(product([1e-6, 1e6], [1e-6, 1e6], [1, 1e6], [0, 1]))


def sweep(problem, method, count=checked_iterations):
    given, counts = problem.parameters, []
    for K2, exchange, lmbda, storage in CORNERS:
        assign(given.conductivity, [1, K2])
        assign(given.exchange, exchange)
        assign(given.lmbda, lmbda)
        assign(given.storage, storage)
        # One solver would also have to get the change from corner to corner right.
        counts.append(count(problem, problem.solver(options(method))))
    return np.array(counts)


@pytest.mark.slow
def test_minres_over_the_square_sweep_is_bounded_and_flat():
    coarse = sweep(gallery.square(16), "minres")
    fine = sweep(gallery.square(64), "minres", lambda _, solver: iterations(solver))
    assert max(*coarse, *fine) <= 100
    assert (fine <= 1.25 * coarse).all()


@pytest.mark.sweep("1")
@pytest.mark.mpi("on_boundary")
@pytest.mark.parametrize("clamped", [1, "on_boundary"])
def test_gmres_over_the_square_sweep(clamped):
    assert sweep(gallery.square(24, clamped=clamped), "gmres").max() <= 35


def randomise(problem, seed):
    rng = np.random.default_rng(seed)
    for constants in problem.parameters.conductivity, problem.parameters.exchange:
        assign(constants, 10 ** rng.uniform(-6, 6, len(constants)))


@pytest.mark.sweep("True-2", "False-2")
@pytest.mark.mpi("True-3", "False-3")
@pytest.mark.parametrize("networks", [1, 2, 3, 5, 8])
@pytest.mark.parametrize("stated", [True, False])
def test_cg_on_random_networks(networks, stated):
    problem = gallery.mpt(fd.UnitSquareMesh(24, 24), np.ones(networks), 1)
    context = {"mpet": problem.parameters} if stated else {}
    multigrid = problem.solver(options("cg"), appctx=context)
    exact = problem.solver(options("cg", mpet_network_pc_type="lu"), appctx=context)
    for seed in range(6):
        randomise(problem, seed)
        assert checked_iterations(problem, multigrid) <= 12
        assert iterations(exact) <= 2
        assert Viewed(multigrid).networks == "congruence"
        assert Viewed(multigrid).source_of_p == ("parameters" if stated else "operator")


def test_exact_modes_invert_the_cardiac_system():
    assert checked_iterations(gallery.cardiac(6), options("cg", mpet_network_pc_type="lu")) == 1


@pytest.mark.mpi("gmres-45")
@pytest.mark.parametrize(("method", "limit"), [("gmres", 45), ("minres", 100)])
def test_footing(method, limit):
    assert checked_iterations(gallery.footing(6), options(method)) <= limit


@pytest.mark.parametrize("lmbda", [-0.5, 1e-4, 0.3, 1e12, np.inf])
@pytest.mark.parametrize(("method", "limit"), [("gmres", 30), ("minres", 100)])
def test_the_whole_range_of_lambda(lmbda, method, limit):
    problem = gallery.square(lmbda=lmbda, K2=1e-4, storage=0)
    assert checked_iterations(problem, options(method)) <= limit


@pytest.mark.sweep("1-2")
@pytest.mark.parametrize(("dimension", "degree"), [(1, 2), (1, 3), (2, 3), (2, 4)])
def test_biot_with_inhomogeneous_data(dimension, degree):
    mesh = fd.UnitIntervalMesh(50) if dimension == 1 else fd.UnitSquareMesh(8, 8)
    parameters = Parameters(mu=2, lmbda=50, alpha=0.9, conductivity=1e-2)
    problem, x = gallery.mpet_problem(mesh, 1, parameters, degree), fd.SpatialCoordinate(mesh)
    problem.bcs = [
        fd.DirichletBC(problem.space.sub(0), x + fd.as_vector([1] * dimension), 1),
        fd.DirichletBC(problem.space.sub(2), 1 + x[0], (1, 2)),
    ]
    assert checked_iterations(problem, options()) <= 40


@pytest.mark.slow
@pytest.mark.mpi("100.0")
@pytest.mark.parametrize("exchange", [1e-6, 1e2])
def test_brain(exchange):
    problem = gallery.brain(gallery.shell_mesh(1), exchange=exchange)
    solver = problem.solver(options())
    for _ in range(2):
        assert checked_iterations(problem, solver) <= 45
        problem.advance()
    assert Viewed(solver).networks == ("coupled" if exchange > 1 else "one at a time")
