"""Legacy FEniCS under MPI, where each rank's garbage collector runs at a different time.

A solver must be destroyed on all ranks together, or the next set-up hangs.
"""

from dataclasses import replace

import dolfin as df
import pytest
from cases import CASES
from checks import COMM
from petsc4py import PETSc
from test_legacy import Nonlinear, Problem
from test_legacy_calls import direct, direct_newton, nonlinear

import petsc_mpet

CASE = replace(CASES["total pressure"], cells=8)


def solve_linear(problem):
    w = df.Function(problem.W)
    petsc_mpet.solve(problem.a == problem.L, w, problem.bcs)
    return [w]


def solve_assembled(problem):
    w, (A, b) = df.Function(problem.W), df.assemble_system(problem.a, problem.L, problem.bcs)
    petsc_mpet.solve(A, w.vector(), b, form=problem.a)
    return [w]


def solve_newton(problem, method="newton"):
    F, w = nonlinear(problem)
    petsc_mpet.solve(F == 0, w, problem.bcs, solver_parameters={"nonlinear_solver": method})
    return [w]


def solve_snes(problem):
    return solve_newton(problem, "snes")


def configure_krylov(problem):
    w, (A, b) = df.Function(problem.W), df.assemble_system(problem.a, problem.L, problem.bcs)
    solver = petsc_mpet.configure(df.PETScKrylovSolver(), problem.a)
    solver.solve(A, w.vector(), b)
    return [w, solver]


def configure_snes(problem):
    F, w = nonlinear(problem)
    solver = petsc_mpet.configure(df.PETScSNESSolver(COMM), F, w)
    solver.solve(Nonlinear(F, df.derivative(F, w), problem.bcs), w.vector())
    return [w, solver]


@pytest.mark.parametrize(
    ("simulate", "reference"),
    [
        (solve_linear, direct),
        (solve_assembled, direct),
        (solve_newton, direct_newton),
        (solve_snes, direct_newton),
        (configure_krylov, direct),
        (configure_snes, direct_newton),
    ],
)
def test_solvers_in_a_reference_cycle_are_freed_on_all_ranks_together(
    collector, simulate, reference
):
    problem = Problem(CASE)
    right = reference(problem)

    def simulate_and_drop():
        objects = simulate(problem)
        objects.append(objects)
        assert problem.error(objects[0], right) < 1e-6

    for rank in 0, 1:
        simulate_and_drop()
        collector.run_on(rank)
    collector.run_on_all()
    simulate_and_drop()
    assert len(collector.pcs) == 1


@pytest.mark.three_ranks
def test_a_function_that_one_rank_keeps(collector):
    """The ranks can differ without a reference cycle: rank 0 keeps its results, say for a plot."""
    problem, results = Problem(CASE), []
    for _ in range(3):
        (w,) = solve_linear(problem)
        assert problem.error(w, direct(problem)) < 1e-6
        if COMM.rank == 0:
            results.append(w)
        del w
        collector.run_on(1)
    results.clear()
    collector.run_on_all()
    kept = solve_linear(problem)
    assert len(collector.pcs) == len(kept)


def test_a_loop_over_new_meshes_frees_its_solvers(collector):
    for _ in range(4):
        kept = solve_linear(Problem(CASE))
        assert len(collector.pcs) <= 2
        collector.run_on_all()
    del kept
    collector.run_on_all()
    petsc_mpet.set_form(PETSc.PC().create(COMM), Problem(CASE).a)
    assert not collector.pcs


def test_collecting_a_petsc4py_wrapper_leaves_the_solver_usable(collector):
    """A traceback is a reference cycle that can hold wrappers of a PC or Vec still in use."""
    problem = Problem(CASE)
    (A, b), right = df.assemble_system(problem.a, problem.L, problem.bcs), direct(problem)
    solver = petsc_mpet.configure(df.PETScKrylovSolver(), problem.a)
    first, second = df.Function(problem.W), df.Function(problem.W)
    petsc_mpet.solve(A, second.vector(), 2 * b, form=problem.a)
    wrappers = [solver.ksp().pc, df.as_backend_type(second.vector()).vec()]
    wrappers.append(wrappers)
    del wrappers
    collector.run_on(0)
    solver.solve(A, first.vector(), b)
    petsc_mpet.solve(A, second.vector(), b, form=problem.a)
    assert problem.error(first, right) < 1e-6 and problem.error(second, right) < 1e-6
