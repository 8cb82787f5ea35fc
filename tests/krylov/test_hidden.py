"""The solution is accurate even if a weak preconditioner hides errors from its own residual."""

from contextlib import suppress

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dx, grad, inner
from helpers import checked_iterations, direct_solution, field_error, iterations, options
from models import biot

from petsc_mpet import solver_parameters
from petsc_mpet.gallery import Problem

# On flat cells, these solvers mistake diagonal neighbours for strong connections.
WEAK_SOLVERS = {
    "BoomerAMG": {"mpet_network_pc_hypre_boomeramg_strong_threshold": 0.25},
    "GAMG": {"mpet_network_pc_type": "gamg"},
}


def aquifer(aspect=1000):
    """Return a problem with one pressure on flat quadrilaterals, and a source at one end."""
    mesh = fd.RectangleMesh(64, 16, 64 * aspect, 16, quadrilateral=True)
    Q = fd.FunctionSpace(mesh, "CG", 1)
    p, q, x = fd.TrialFunction(Q), fd.TestFunction(Q), fd.SpatialCoordinate(mesh)[0]
    a = (Constant(1e-4 / aspect**2) * p * q + Constant(1e-3) * inner(grad(p), grad(q))) * dx
    L = fd.conditional(x < Constant(aspect), 1, 0) * q * dx
    return Problem(a, L, fd.Function(Q), fd.Function(Q), None, [fd.DirichletBC(Q, 0, 2)])


def reservoir():
    """Return two wells in rock of random permeability, on cells of 200 x 200 x 0.2 m."""
    mesh = fd.ExtrudedMesh(fd.SquareMesh(10, 10, 2000, quadrilateral=True), 8, 0.2)
    K = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    K.dat.data[:] = 1e-11 * 10 ** np.random.default_rng(0).normal(0, 0.5, len(K.dat.data))
    rock = dict(mu=4e9, lmbda=4e9, storage=1e-10, K=K, dt=1e11, weight=2e4, source=0)
    problem = biot(mesh, V=fd.VectorFunctionSpace(mesh, "CG", 1), **rock)
    x, y, _ = fd.SpatialCoordinate(mesh)
    p, q, W = problem.trials[1], problem.tests[1], problem.space
    for where, pressure in (x + y < 300, 3e7), (x + y > 3700, 1e7):
        index = Constant(1e7) * K * fd.conditional(where, 1, 0)
        problem.a += index * p * q * dx
        problem.L += index * Constant(pressure) * q * dx
    sides = (1, 2), (3, 4), "bottom"
    problem.bcs = [fd.DirichletBC(W.sub(0).sub(i), 0, side) for i, side in enumerate(sides)]
    return problem


def is_right(problem, solver):
    solver.solve()
    return field_error(problem.solution, direct_solution(problem)) < 100 * solver.snes.ksp.rtol


@pytest.mark.sweep("aquifer-BoomerAMG-ours", "aquifer-GAMG-gmres")
@pytest.mark.mpi("reservoir-BoomerAMG-ours")
@pytest.mark.parametrize("method", ["ours", "gmres"])
@pytest.mark.parametrize("weak", WEAK_SOLVERS)
@pytest.mark.parametrize("make", [aquifer, reservoir])
def test_flat_cells_under_a_weak_solver(make, weak, method):
    problem = make()
    chosen = options(method, ksp_max_it=3000) | WEAK_SOLVERS[weak]
    assert is_right(problem, problem.solver(chosen))


@pytest.mark.mpi("300-1e-08")
@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
@pytest.mark.parametrize("aspect", [30, 300, 3000])
def test_a_weak_pc_that_is_not_ours(aspect, rtol):
    problem = aquifer(aspect)
    chosen = options(pc_type="gamg", ksp_max_it=3000, ksp_rtol=rtol)
    assert is_right(problem, problem.solver(chosen))


@pytest.mark.parametrize("factor", [1e-12, 1e-4, 1e4])
@pytest.mark.filterwarnings("ignore:MPETPC has not converged")
def test_a_pc_that_is_kept_while_the_conductivity_changes(factor):
    problem = biot(K=1e-2 / factor)
    solver = problem.solver(
        solver_parameters() | {"snes_lag_preconditioner": -2, "ksp_max_it": 3000}
    )
    solver.solve()
    problem.values.K.assign(1e-2)
    # The solve may fail if the PC is off by twelve orders of magnitude, but must not be wrong.
    with suppress(*[fd.ConvergenceError] * (factor == 1e-12)):
        assert is_right(problem, solver)


@pytest.mark.slow
def test_a_change_in_an_equation_with_a_tiny_factor():
    mesh = fd.UnitSquareMesh(8, 8)
    problem = biot(mesh, extra=[fd.FunctionSpace(mesh, "CG", 1)])
    (u, _, p), (v, _, q), coupling = problem.trials, problem.tests, Constant(1e-6)
    balance = coupling * fd.div(u) * q + 1e-3 * inner(grad(p), grad(q))
    problem.a += (Constant(1e-15) * balance - p * fd.div(v)) * dx
    problem.bcs.append(fd.DirichletBC(problem.space.sub(2), 0, 4))
    solver = problem.solver(solver_parameters())
    for value in 1, 1.001, 1e3:
        coupling.assign(value)
        assert checked_iterations(problem, solver) <= 30


@pytest.mark.slow
def test_gmres_does_not_idle_until_its_restart():
    """The count must not depend on the restart length.

    The problem has a well with a prescribed rate, whose pressure is a Real unknown.
    """
    mesh = fd.SquareMesh(24, 24, 1000)
    rock = dict(mu=5e9, lmbda=5e9, storage=1e-10, K=1e-11, dt=1e5, weight=0, source=0)
    problem = biot(mesh, extra=[fd.FunctionSpace(mesh, "R", 0)], **rock)
    (_, p, well), (_, q, test), x = problem.trials, problem.tests, fd.SpatialCoordinate(mesh)
    inside = fd.conditional(fd.And(abs(x[0] - 520) < 20, abs(x[1] - 450) < 150), 1, 0)
    problem.a += Constant(1e-2) * inside * (p - well) * (q - test) * dx
    problem.L += Constant(1e-3) * inside * test * dx
    problem.bcs.pop()
    chosen = solver_parameters() | {"mat_type": "matfree"}
    counts = [iterations(problem.solver(chosen | {"ksp_gmres_restart": n})) for n in (100, 300)]
    assert counts[0] == counts[1] <= 45
