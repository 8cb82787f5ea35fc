"""`configure` with each kind of solver in DOLFINx, compared with a direct solve by MUMPS."""

import numpy as np
import pytest
import ufl
from cases import P1, Case, U, residual
from checks import COMM, MUMPS, OURS, PREFIXES, configure, ksp_for, largest_error, solution
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from test_dolfinx import CASE, OLD, Problem

import petsc_mpet


@pytest.mark.parametrize("before", [{}, {"ksp_type": "preonly", "pc_type": "lu"}], ids=str)
def test_configure_a_linear_problem(before):
    problem = Problem(CASE)
    linear = problem.linear(before)
    options = PETSc.Options().getAll()
    assert petsc_mpet.configure(linear, problem.a) is linear
    assert PETSc.Options().getAll() == options
    assert problem.error(linear.solve(), problem.linear(MUMPS).solve()) < 1e-6
    assert isinstance(linear.solver.getPythonContext(), petsc_mpet.MPETKSP)
    assert 0 < linear.solver.its <= 25


def newton(problem, criterion, ours):
    """Solve by Newton's method. Return the solution, and the linear iterations of the last step."""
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
def test_configure_a_newton_solver(criterion, most):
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


def test_a_mistake_raises_mpet_error():
    problem = Problem(Case((U, P1), 0))
    problem.a -= ufl.div(problem.trials["u"]) * problem.tests["p1"] * ufl.dx
    with pytest.raises(petsc_mpet.MPETError, match="sign"):
        petsc_mpet.configure(problem.linear({}), problem.a).solve()
    with pytest.raises(petsc_mpet.MPETError, match="configure"):
        petsc_mpet.solve(problem.a == problem.L, fem.Function(problem.W), problem.bcs)


@pytest.mark.skipif(not OLD, reason="Later releases use a SNES in place of NewtonSolver.")
@pytest.mark.parametrize("takes", ["a Vec", "nothing"])
def test_a_newton_solver_whose_solve_takes_no_function(takes):
    from dolfinx.cpp.nls.petsc import NewtonSolver

    class Keeping(NewtonSolver):
        def solve(self):
            return super().solve(self.w.vector)

    problem, found = Problem(CASE), []
    # The second solver is not configured, but its class has the `solve` that configure has wrapped.
    for ours in True, False:
        w = fem.Function(problem.W)
        F = residual(CASE, problem.named(ufl.split(w)), problem.tests, problem.x, problem.constant)
        equations = petsc.NonlinearProblem(F, w, problem.bcs, J := ufl.derivative(F, w))
        A, b = petsc.create_matrix(equations.a), petsc.create_vector(equations.L)
        solver = (NewtonSolver if takes == "a Vec" else Keeping)(COMM)
        solver.setF(equations.F, b)
        solver.setJ(equations.J, A)
        solver.set_form(equations.form)
        petsc_mpet.configure(solver, J) if ours else configure(solver.krylov_solver, MUMPS)
        if takes == "nothing":
            solver.w = w
        solver.solve(*[w.vector] * (takes == "a Vec"))
        found.append(w)
    assert problem.error(*found) < 1e-6


def snes_for(A, b):
    snes = PETSc.SNES().create(COMM)
    snes.setFunction(lambda snes, x, F: (A * x - b).copy(F), b.duplicate())
    snes.setJacobian(lambda *_: None, A)
    return snes


def test_bounds_although_the_options_still_name_a_direct_solver():
    problem, found = Problem(CASE), []
    A, b = problem.system()
    rows, lower, upper = problem.rows, b.duplicate(), b.duplicate()
    lower.set(PETSc.NINFINITY)
    upper.set(PETSc.INFINITY)
    upper.array[rows[-1]] = 0.15
    for ours in True, False:
        snes = snes_for(A, b)
        snes.setOptionsPrefix(prefix := next(PREFIXES))
        for name, value in (MUMPS | {"snes_type": "vinewtonrsls"}).items():
            if not ours or name.startswith(("pc_", "snes_", "ksp_type")):
                PETSc.Options(prefix)[name] = value
        snes.setFromOptions()
        snes.setVariableBounds(lower, upper)
        if ours:
            petsc_mpet.configure(snes, problem.a)
        snes.solve(None, x := 0 * b)
        assert snes.reason > 0 and snes.its > 1 and (snes.ksp.pc.getType() == "python") == ours
        found.append([x.array_r[field].copy() for field in rows])
    assert largest_error(*found) < 1e-6


def test_the_snes_of_a_time_stepper():
    """The solve must be accurate relative to the new state, which is 10⁻⁴ times the update."""
    problem = Problem(CASE)
    A, b = problem.system()
    right, ts = solution(ksp_for(A, MUMPS), b), PETSc.TS().create(COMM)
    ts.setIFunction(lambda ts, t, x, rate, F: (A * x - b).copy(F), b.duplicate())
    ts.setIJacobian(lambda *_: None, A)
    configure(ts, {"ts_type": "beuler", "ts_max_steps": 1, "snes_type": "ksponly"})
    petsc_mpet.configure(ts.getSNES(), problem.a)
    ts.solve(x := 1e4 * right)
    assert largest_error(*([y.array_r[f] for f in problem.rows] for y in (x, right))) < 1e-6


@pytest.mark.skipif(PETSc.Sys.getVersion() >= (3, 26), reason="PETSc has removed the option.")
@pytest.mark.parametrize("more", [{"ksp_pc_side": "right"}, {"ksp_compute_eigenvalues": None}])
def test_a_matrix_that_petsc_scales_is_scaled_once(more):
    problem = Problem(CASE)
    A, b = problem.system()
    right = solution(ksp_for(A, MUMPS), b)
    ksp = ksp_for(A.copy(), OURS | more | {"ksp_diagonal_scale": None, "ksp_max_it": 2000})
    petsc_mpet.set_form(ksp.pc, problem.a)
    x = solution(ksp, b.copy())
    assert largest_error(*([y.array_r[f] for f in problem.rows] for y in (x, right))) < 1e-6


@pytest.mark.parametrize("outer", ["preonly", "fgmres"])
def test_nested_preonly_solves_fully_unless_an_outer_method_iterates(outer):
    problem = Problem(CASE)
    A, b = problem.system()
    ksp = ksp_for(A, {"ksp_type": outer, "ksp_rtol": 1e-10, "pc_type": "ksp"})
    inner = configure(ksp.pc.getKSP(), OURS | {"ksp_type": "preonly"})
    petsc_mpet.set_form(inner.pc, problem.a)
    x, right = solution(ksp, b), solution(ksp_for(A, MUMPS), b)
    assert largest_error(*([y.array_r[f] for f in problem.rows] for y in (x, right))) < 1e-6
    assert (inner.its == 1) == (outer == "fgmres")
