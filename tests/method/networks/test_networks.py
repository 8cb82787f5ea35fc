"""Fluid networks whose boundary conditions differ, or whose coefficients vary in space.

The set-up uses *congruence*, a change of variables that decouples the networks, if one such change
works at every node. Otherwise it solves the networks *coupled*, by multigrid on all of them.
"""

import firedrake as fd
import numpy as np
import pytest
from helpers import (
    assign,
    checked_iterations,
    direct_solution,
    field_error,
    iterations,
    options,
    restarted_iterations,
)
from models import Spelling, spelled
from viewing import Viewed

from petsc_mpet import Parameters, gallery


def with_random_boundaries(n, networks):
    """Return a problem, and a function that draws random coefficients and boundaries for it."""
    problem = gallery.mpt(fd.UnitSquareMesh(n, n), np.ones(networks), 1)
    W, given = problem.space, problem.parameters
    robin = [fd.Constant(0) for _ in W]
    for j, (beta, p, q) in enumerate(
        zip(robin, fd.TrialFunctions(W), fd.TestFunctions(W), strict=True)
    ):
        problem.a += beta * p * q * fd.ds(1 + j % 4)

    def draw(seed):
        rng = np.random.default_rng(seed)
        K = 10 ** rng.uniform(-6, 6, networks)
        assign(given.conductivity, K)
        assign(given.exchange, 10 ** rng.uniform(-6, 6, len(given.exchange)))
        kinds = ["dirichlet", *rng.choice(["dirichlet", "none", "robin", "penalty"], networks - 1)]
        assign(robin, K * [{"robin": 3, "penalty": 1e10}.get(kind, 0) for kind in kinds])
        sides = [1 + j % 4 for j, kind in enumerate(kinds) if kind == "dirichlet"]
        fields = [j for j, kind in enumerate(kinds) if kind == "dirichlet"]
        problem.bcs = [
            fd.DirichletBC(W.sub(j), j + 1, s) for j, s in zip(fields, sides, strict=True)
        ]

    return problem, draw


@pytest.mark.sweep("2")
@pytest.mark.mpi("2", "3")
@pytest.mark.parametrize("networks", [2, 3, 8])
def test_boundaries_that_differ_by_network(networks):
    for n, seeds in (12, 6), (48, 2):
        problem, draw = with_random_boundaries(n, networks)
        for seed in range(seeds):
            draw(seed)
            assert checked_iterations(problem, options("cg")) <= 20


@pytest.mark.slow
def test_differing_boundaries_where_only_the_solid_couples_the_networks():
    problem = spelled(
        conductivity=[1e-7, 1e-8], exchange=0, storage=[0, 0], mesh=fd.UnitSquareMesh(32, 32)
    )
    problem.bcs.pop()
    assert checked_iterations(problem) <= 45


def test_uncoupled_networks_keep_congruence_whatever_their_boundaries():
    problem = gallery.mpt(fd.UnitSquareMesh(16, 16), [1, 1e-3], 0)
    problem.bcs[1] = fd.DirichletBC(problem.space.sub(1), 0, 1)
    solver = problem.solver(options("cg"))
    assert checked_iterations(problem, solver) <= 12
    assert Viewed(solver).networks == "congruence"


@pytest.mark.parametrize("choice", ["congruence", "coupled"])
def test_the_network_solver_by_option(choice):
    problem = gallery.cardiac(6)
    problem.bcs.pop()
    solver = problem.solver(options("cg", pc_mpet_network_solver=choice))
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).networks == choice


def coefficient(mesh, kind, j):
    """Return a conductivity tensor of this kind for network j, which is constant on each cell."""
    x, y = fd.SpatialCoordinate(mesh)
    wave = fd.sin(fd.Constant(7 + 4 * j) * x) * fd.cos(fd.Constant(9 - 3 * j) * y)
    along = fd.as_vector([fd.cos(wave), fd.sin(wave)])
    expression = {
        "smooth": 10 ** (3 * wave),
        "jumps": fd.conditional(wave > 0.2, 1e3, 1e-3),
        "tensors": fd.outer(along, along) + 1e-2 * fd.Identity(2),
    }[kind]
    if not expression.ufl_shape:
        expression *= fd.Identity(2)
    return fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0)).interpolate(expression)


@pytest.mark.slow
@pytest.mark.mpi("0.01-jumps", "0.01-tensors")
@pytest.mark.parametrize("kind", ["smooth", "jumps", "tensors"])
@pytest.mark.parametrize("exchange", [1e-8, 1e-2, 1e3])
def test_conductivities_that_vary_in_space(kind, exchange):
    mesh = fd.UnitSquareMesh(24, 24)
    K = [fd.Constant(1e-4) * coefficient(mesh, kind, j) for j in (0, 1)]
    problem = spelled(mesh=mesh, varying=True, conductivity=K, exchange=exchange)
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).networks == "coupled" and not Viewed(solver).has_factored_networks


@pytest.mark.slow
@pytest.mark.mpi("order0")
@pytest.mark.parametrize("order", [("u", "p0", "p1", "p2"), ("u", "p1", "p2")])
def test_every_coefficient_varies(order):
    mesh = fd.UnitSquareMesh(24, 24)
    a, b = (coefficient(mesh, "jumps", j)[0, 0] for j in (0, 1))
    x, _ = fd.SpatialCoordinate(mesh)
    mu = fd.conditional(x < 0.5, 1e3, 1)
    changes = {"mu": mu, "lmbda": 3 * mu, "alpha": [0.1 + x / 2, 0.4 - x / 3], "exchange": a}
    changes |= {"storage": [1e-6 * b, 0], "conductivity": [1e-3 * a, 1e-5 * b]}
    assert checked_iterations(spelled(Spelling(order=order), mesh, varying=True, **changes)) <= 45


@pytest.mark.slow
def test_conductivities_that_vary_alike_keep_congruence():
    mesh = fd.UnitSquareMesh(24, 24)
    K = [fd.Constant(x) * coefficient(mesh, "jumps", 0) for x in (1e-3, 1e-5)]
    problem = spelled(mesh=mesh, varying=True, conductivity=K)
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).networks == "congruence"


@pytest.mark.slow
@pytest.mark.mpi
def test_perfusion():
    assert checked_iterations(gallery.perfusion(10), options("cg")) <= 40


@pytest.mark.slow
def test_perfusion_on_the_fine_mesh():
    assert iterations(gallery.perfusion(24).solver(options("cg"))) <= 35


@pytest.mark.mpi("0.01-congruence", "100000.0-coupled")
@pytest.mark.parametrize("choice", ["congruence", "coupled"])
@pytest.mark.parametrize("exchange", [1e-2, 1e5])
def test_all_neumann_with_a_null_space(choice, exchange):
    mesh = fd.UnitSquareMesh(24, 24)
    problem = gallery.mpt_problem(mesh, 3, Parameters(conductivity=[1, 1e-2, 5], exchange=exchange))
    q, x = fd.TestFunctions(problem.space), fd.SpatialCoordinate(mesh)[0]
    problem.L += (x * q[0] - (1 - x) * q[2]) * fd.dx
    constant = fd.Function(problem.space).assign(1)
    basis = fd.VectorSpaceBasis([constant])
    basis.orthonormalize()
    solver = problem.solver(options("cg", pc_mpet_network_solver=choice), nullspace=basis)
    reference = direct_solution(problem, singular=True)
    basis.orthogonalize(reference)
    assert checked_iterations(problem, solver, reference=reference) <= 20
    assert restarted_iterations(solver) <= 20
    assert field_error(problem.solution, reference) < 1e-6


@pytest.mark.parametrize("differing", [False, True])
def test_gamg_replaces_boomeramg_without_hypre(differing, without_hypre):
    problem = gallery.square(32, K2=1e-3, exchange=1e3, storage=0)
    if differing:
        problem.bcs.pop()
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 45
    assert {"gamg", "hypre"} & set(Viewed(solver).pcs.values()) == {"gamg"}
