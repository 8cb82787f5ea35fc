"""`configure` in DOLFINx, against its own direct solver."""

import numpy as np
import pytest
import ufl
from cases import P1, Case, U, residual
from checks import COMM, MUMPS, PREFIXES, configure
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from test_dolfinx import CASE, OLD, Problem

import petsc_mpet


@pytest.mark.parametrize("before", [{}, {"ksp_type": "preonly", "pc_type": "lu"}], ids=str)
def test_a_linear_problem(before):
    problem = Problem(CASE)
    linear = problem.linear(before)
    options = PETSc.Options().getAll()
    assert petsc_mpet.configure(linear, problem.a) is linear
    assert PETSc.Options().getAll() == options
    assert problem.error(linear.solve(), problem.linear(MUMPS).solve()) < 1e-6
    assert isinstance(linear.solver.getPythonContext(), petsc_mpet.MPETKSP)
    assert 0 < linear.solver.its <= 25


def newton(problem, criterion, ours):
    """Return the solution, and the iterations of its last step."""
    w = fem.Function(problem.W)
    F = residual(CASE, problem.named(ufl.split(w)), problem.tests, problem.x, problem.constant)
    J = ufl.derivative(F, w)
    if OLD:
        from dolfinx.nls.petsc import NewtonSolver

        solver = NewtonSolver(COMM, petsc.NonlinearProblem(F, w, problem.bcs, J))
        solver.convergence_criterion, solver.rtol, ksp = criterion, 1e-8, solver.krylov_solver
    else:
        tests = {"snes_rtol": 0, "snes_stol": 1e-8} if criterion == "incremental" else {}
        settings = {"petsc_options": tests, "petsc_options_prefix": next(PREFIXES)}
        solver = petsc.NonlinearProblem(F, w, bcs=problem.bcs, J=J, **settings)
        ksp = solver.solver.ksp
    petsc_mpet.configure(solver, J) if ours else configure(ksp, MUMPS)
    solver.solve(*[w] * OLD)
    return w, ksp.its


@pytest.mark.parametrize(("criterion", "most"), [("residual", 25), ("incremental", 3)])
def test_newton(criterion, most):
    problem = Problem(CASE)
    found, last = newton(problem, criterion, ours=True)
    assert 0 < last <= most
    assert problem.error(found, newton(problem, criterion, ours=False)[0]) < 1e-6


def test_a_measure_that_carries_cell_tags():
    problem, one = Problem(Case((U, P1), 0)), np.zeros(1, np.int32)
    tags = mesh.meshtags(problem.mesh, 2, one, one)
    problem.a = ufl.Form([x.reconstruct(subdomain_data=tags) for x in problem.a.integrals()])
    found = petsc_mpet.configure(problem.linear({}), problem.a).solve()
    assert problem.error(found, problem.linear(MUMPS).solve()) < 1e-6


def test_the_exception_is_ours():
    problem = Problem(Case((U, P1), 0))
    problem.a -= ufl.div(problem.trials["u"]) * problem.tests["p1"] * ufl.dx
    with pytest.raises(petsc_mpet.MPETError, match="sign"):
        petsc_mpet.configure(problem.linear({}), problem.a).solve()
    with pytest.raises(petsc_mpet.MPETError, match="configure"):
        petsc_mpet.solve(problem.a == problem.L, fem.Function(problem.W), problem.bcs)
