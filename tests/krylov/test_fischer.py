"""The initial guess from earlier time steps saves iterations, and costs no accuracy."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import direct_solution, field_error
from models import biot

from petsc_mpet import solver_parameters
from petsc_mpet._krylov import System


def stepping():
    """Return a Biot problem with a load that varies in time."""
    problem = biot(total=True)
    p0, p = fd.split(problem.previous)[1:]
    c, x = problem.values, fd.SpatialCoordinate(problem.mesh)[0]
    problem.L += (c.alpha * (p0 + c.alpha * p) / c.lmbda + c.storage * p) * problem.tests[2] * fd.dx
    problem.L += fd.sin(problem.time / 5) * x * problem.tests[0][1] * fd.ds(4)
    return problem


def counts(problem, solver, steps, change=lambda step: None):
    """Return each time step's iterations, after comparing its solution with MUMPS's."""
    found = []
    for step in range(steps):
        change(step)
        solver.solve()
        found.append(solver.snes.ksp.its)
        assert field_error(problem.solution, direct_solution(problem)) < 1e-6
        problem.advance()
    return np.array(found)


@pytest.mark.mpi("True")
@pytest.mark.parametrize("constant_jacobian", [True, False])
def test_later_steps_are_cheap(constant_jacobian):
    problem = stepping()
    solver = problem.solver(solver_parameters(), constant_jacobian=constant_jacobian)
    found = counts(problem, solver, 25)
    assert found[-5:].mean() <= 3 < found[0] / 4


@pytest.mark.mpi
def test_a_history_that_is_full_keeps_the_latest_steps():
    problem = stepping()
    found = counts(problem, problem.solver(solver_parameters() | {"pc_mpet_history": 9}), 30)
    assert found[-10:].mean() <= found[0] / 2


@pytest.mark.parametrize(
    "more", [{}, {"ksp_reuse_preconditioner": True}, {"mat_type": "matfree"}], ids=str
)
def test_an_operator_that_changes(more):
    problem = stepping()
    solver = problem.solver(solver_parameters() | more)
    found = counts(problem, solver, 12, lambda step: problem.values.K.assign(1 + step // 4 * 1e-3))
    assert found.max() <= 30


def test_a_steady_state_takes_no_iteration_once_it_is_down_to_rounding():
    problem = biot(total=True)
    found = counts(problem, problem.solver(solver_parameters()), 6)
    assert found[1:3].sum() <= 1.5 * found[0] and found[3:].max() <= 1


@pytest.mark.parametrize("mat_type", ["aij", "nest"])
def test_a_late_step_costs_its_iterations_and_one_application(mat_type, monkeypatch):
    problem, products, product = stepping(), [], System._product
    solver = problem.solver(solver_parameters() | {"mat_type": mat_type}, constant_jacobian=True)
    counts(problem, solver, 1)
    monkeypatch.setattr(System, "_product", lambda self: products.append(1) or product(self))
    PETSc.Log.begin()
    before = PETSc.Log.Event("MPETApply").getPerfInfo()["count"]
    found = counts(problem, solver, 12)
    assert PETSc.Log.Event("MPETApply").getPerfInfo()["count"] - before <= found.sum() + 12
    assert not products
