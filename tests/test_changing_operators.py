"""Newton's method, sweeps and adaptive steps: what is kept, and that it does no harm."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import (
    MUMPS,
    checked_iterations,
    direct_solution,
    field_error,
    iterations,
    options,
    set_ups,
)
from models import Spelling, biot, spelled
from viewing import Viewed

import petsc_mpet
from petsc_mpet import gallery

SPELLINGS = {"symmetric": Spelling(), "two-field": Spelling(order=("u", "p1", "p2"))}


def unstated(problem, **more):
    return problem.solver(options(**more), appctx={})


@pytest.mark.mpi("aij-symmetric")
@pytest.mark.sweep("aij-symmetric")
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("mat_type", ["aij", "nest", "matfree"])
def test_a_small_change_renews_nothing(mat_type, name):
    problem = spelled(SPELLINGS[name])
    solver, given = problem.solver(options(mat_type=mat_type)), problem.parameters
    checked_iterations(problem, solver)
    for constant in given.dt, given.mu:
        constant.assign(1.1 * float(constant))
        before = set_ups()
        count = checked_iterations(problem, solver)
        assert (set_ups() == before).all() and Viewed(solver).drift > 0
        assert count <= 1.2 * iterations(unstated(problem))


@pytest.mark.mpi("3-mu")
@pytest.mark.sweep("1.15-mu", "0.001-exchange")
@pytest.mark.parametrize("name", ["mu", "lmbda", "dt", "storage", "exchange", "conductivity"])
@pytest.mark.parametrize("factor", [1.15, 1 / 1.15, 3, 1e-3])
def test_a_sweep_takes_the_counts_of_fresh_set_ups(factor, name):
    problem = spelled()
    solver, constant = unstated(problem), np.ravel(getattr(problem.parameters, name))[0]
    iterations(solver)
    for _ in range(8 if 0.5 < factor < 2 else 2):
        constant.assign(factor * float(constant))
        assert checked_iterations(problem, solver) <= 1.2 * iterations(unstated(problem)) + 1


@pytest.mark.mpi("0-1")
@pytest.mark.parametrize("pair", [(0, 1), (0, 2), (1, 3)], ids="{0[0]}-{0[1]}".format)
def test_a_term_that_is_lost_among_the_entries(pair):
    """Exchange alone holds the level of a sealed network, and is 1e-9 of its diagonal."""
    mesh, exchange = fd.UnitSquareMesh(16, 16), np.ones((4, 4))
    exchange[pair[1]] = exchange[:, pair[1]] = 0
    exchange[pair] = 1e-6
    problem = gallery.mpt_problem(
        mesh, 4, petsc_mpet.Parameters(conductivity=1, exchange=exchange[np.triu_indices(4, 1)])
    )
    problem.bcs = [fd.DirichletBC(problem.space.sub(j), 0, 1) for j in range(4) if j != pair[1]]
    problem.L = (
        fd.TestFunctions(problem.space)[0] + 1e-6 * sum(fd.TestFunctions(problem.space))
    ) * fd.dx
    solver = unstated(problem, ksp_rtol=1e-6)
    checked_iterations(problem, solver)
    next(x for x in problem.parameters.exchange if float(x) == 1e-6).assign(1e-7)
    before = set_ups()
    checked_iterations(problem, solver)
    assert (set_ups() > before).any()


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["ours", "gmres"])
def test_the_count_renews_what_the_drift_has_let_pass(method, monkeypatch):
    monkeypatch.setattr("petsc_mpet._policy.MAX_RESPONSE", 1e99)
    monkeypatch.setattr("petsc_mpet._policy.MAX_ROW_FACTOR", 1e99)
    problem = spelled()
    solver = problem.solver(options(method, ksp_max_it=2000), appctx={})
    usual = iterations(solver)
    problem.parameters.conductivity[0].assign(1e6 * float(problem.parameters.conductivity[0]))
    count = checked_iterations(problem, solver)
    assert method != "ours" or count <= 3.5 * usual
    checked_iterations(problem, solver)
    assert not Viewed(solver).drift


def adaptive_steps(parameters):
    problem = spelled()
    solver, counts, states = problem.solver(parameters), [], []
    dt = float(problem.parameters.dt)
    for step in range(14):
        problem.parameters.dt.assign(dt * 1.05**step)
        solver.solve()
        problem.advance()
        counts.append(solver.snes.ksp.its)
        states.append(problem.solution.copy(deepcopy=True))
    return counts, states


@pytest.mark.mpi
def test_earlier_solutions_outlast_an_adaptive_step():
    counts, states = adaptive_steps(options(pc_mpet_history=60))
    assert sum(counts[-5:]) < 0.6 * sum(adaptive_steps(options())[0][-5:])
    assert max(map(field_error, states, adaptive_steps(MUMPS)[1])) < 1e-6


def newton(problem, parameters, afresh=False):
    problem.previous.assign(problem.solution.zero())
    problem.time.assign(1)
    solver, counts = problem.solver(parameters | {"snes_rtol": 1e-10}), []

    def monitor(snes, step, norm):
        counts.append(snes.ksp.its * (step > 0))
        if afresh:
            snes.ksp.pc.reset()

    solver.snes.setMonitor(monitor)
    for _ in range(4):
        solver.solve()
        problem.advance()
    return np.array(counts), problem.solution.copy(deepcopy=True)


@pytest.mark.mpi("square")
@pytest.mark.sweep("square")
@pytest.mark.parametrize("shape", ["square", "ventricle"])
def test_finite_strain(shape):
    square = fd.SquareMesh(12, 12, 20)
    problem = gallery.heart(2) if shape == "ventricle" else gallery.heart(square, base=3, cavity=1)
    before = set_ups()
    counts, found = newton(problem, petsc_mpet.solver_parameters())
    assert (set_ups() - before).max() <= np.count_nonzero(counts) / 2
    assert field_error(found, newton(problem, MUMPS)[1]) < 1e-6
    assert counts.sum() <= 1.2 * newton(problem, options(), afresh=True)[0].sum()


def solved(problem, a=None, **more):
    problem.solution.zero()
    equation = (problem.a if a is None else a) == problem.L
    fd.solve(equation, problem.solution, problem.bcs, solver_parameters=options(**more))
    return problem.solution


@pytest.mark.mpi
def test_solve_in_a_loop_sets_up_once():
    problem, before = spelled(), set_ups()
    for _ in range(4):
        problem.parameters.dt.assign(1.03 * float(problem.parameters.dt))
        assert field_error(solved(problem, 1.0 * problem.a), direct_solution(problem)) < 1e-6
        problem.advance()
    assert (set_ups() - before).tolist() == [1, 1]


@pytest.mark.mpi("constants")
@pytest.mark.parametrize("differing", ["constants", "forms", "conditions", "options"])
def test_two_problems_that_alternate_keep_a_set_up_each(differing):
    problem, before = spelled(), set_ups()
    a, bcs, mu = problem.a, problem.bcs, float(problem.parameters.mu)
    for turn in [0, 1] * 3:
        more = {"mpet_network_pc_type": "lu"} if turn and differing == "options" else {}
        problem.parameters.mu.assign(mu * (100 if turn and differing == "constants" else 1))
        problem.a = 1e3 * a if turn and differing == "forms" else a
        problem.bcs = bcs[:-1] if turn and differing == "conditions" else bcs
        assert field_error(solved(problem, **more), direct_solution(problem)) < 1e-6
    assert (set_ups() - before).tolist() == [2, 2]


@pytest.mark.mpi
def test_a_fifth_problem_on_one_space_evicts_the_least_recently_used_set_up():
    problem = spelled()
    expected = direct_solution(problem)

    def new_set_ups(number):
        """Solve with options that are particular to `number`, and count the set-ups built."""
        before = set_ups()
        found = solved(problem, pc_mpet_max_factor_size=100_000 + number)
        assert field_error(found, expected) < 1e-6
        return (set_ups() - before).max()

    assert [new_set_ups(number) for number in (0, 1, 2, 3, 0)] == [1, 1, 1, 1, 0]
    assert new_set_ups(4) == 1  # This evicts 1, because 0 has just been used again.
    assert [new_set_ups(number) for number in (0, 2, 3, 4, 1)] == [0, 0, 0, 0, 1]


@pytest.mark.mpi
def test_the_set_ups_go_with_their_space():
    def set_ups_alive():
        for _ in range(3):
            gc.collect()
            PETSc.garbage_cleanup(mesh.comm)
        return sum(type(x).__name__ == "SetUp" for x in gc.get_objects())

    mesh = fd.UnitSquareMesh(8, 8)
    before, problem = set_ups_alive(), spelled(mesh=mesh)
    for _ in range(6):
        problem.parameters.mu.assign(10 * float(problem.parameters.mu))
        solved(problem)
    assert set_ups_alive() == before + 2
    space = weakref.ref(problem.space)
    del problem
    assert set_ups_alive() == before and space() is None


@pytest.mark.slow
def test_pyadjoint_keeps_its_set_ups_and_its_derivatives(monkeypatch):
    import firedrake.adjoint as adjoint

    def derivatives(parameters):
        monkeypatch.setattr(fd.LinearSolver, "DEFAULT_KSP_PARAMETERS", parameters)
        with adjoint.set_working_tape():
            adjoint.continue_annotation()
            K, w = fd.Function(Q).assign(0.1), fd.Function(problem.space)
            a = (
                problem.a
                + K * fd.inner(fd.grad(problem.trials[1]), fd.grad(problem.tests[1])) * fd.dx
            )
            for _ in range(3):
                L = problem.L + fd.split(w)[1] * problem.tests[1] * fd.dx
                w = fd.Function(problem.space)
                fd.solve(a == L, w, problem.bcs, solver_parameters=parameters)
            J = adjoint.ReducedFunctional(fd.assemble(w**2 * fd.dx), adjoint.Control(K))
            adjoint.pause_annotation()
            return J.derivative(), J.hessian(fd.Function(Q).assign(1))

    problem = biot(fd.UnitSquareMesh(8, 8))
    Q, before = fd.FunctionSpace(problem.space.mesh().unique(), "CG", 1), set_ups()
    ours = derivatives(petsc_mpet.solver_parameters(rtol=1e-12))
    assert (set_ups() - before).max() <= 3  # For twelve solves.
    assert max(map(field_error, ours, derivatives(MUMPS))) < 1e-6
