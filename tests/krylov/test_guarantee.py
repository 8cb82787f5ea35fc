"""The accuracy guarantee: a converged solve leaves each field a relative error below 100 rtol."""

import warnings

import firedrake as fd
import pytest
from firedrake import Constant, dx
from helpers import (
    MUMPS,
    PETSC_TEST,
    TWO_OPTIONS,
    applications,
    checked_iterations,
    direct_solution,
    field_error,
    iterations,
    options,
    refused,
)
from models import biot, clay_column, spelled
from viewing import Viewed

from petsc_mpet import gallery, solver_parameters


def sandstone():
    rock = dict(mu=5.8e9, lmbda=5.8e9, storage=8e-11, K=1e-15, dt=10, weight=0, source=0)
    problem = biot(fd.SquareMesh(24, 24, 10), total=True, **rock)
    problem.L -= Constant(1e6) * problem.tests[0][1] * fd.ds(4)
    return problem


@pytest.mark.sweep(
    "recommended-clay_column", "recommended-sandstone", "preonly-clay_column", "preonly-sandstone"
)
@pytest.mark.mpi("recommended-clay_column")
@pytest.mark.parametrize(
    "make", [clay_column, sandstone, lambda: gallery.brain(gallery.shell_mesh(1))]
)
@pytest.mark.parametrize(
    "chosen",
    [solver_parameters(), TWO_OPTIONS, TWO_OPTIONS | {"ksp_type": "preonly"}],
    ids=["recommended", "two options", "preonly"],
)
def test_fields_of_very_different_size(make, chosen):
    problem = make()
    solver = problem.solver(chosen)
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).form == "triangular" and Viewed(solver).keeps_promise
    assert solver.snes.ksp.getType() == chosen.get("ksp_type", "gmres")


@pytest.mark.slow
def test_the_guarantee_costs_little_where_petscs_test_is_enough():
    problem = gallery.footing(6)
    plain, _ = applications(problem.solver(solver_parameters() | PETSC_TEST))
    assert field_error(problem.solution, direct_solution(problem)) < 1e-6
    ours, count = applications(problem.solver(solver_parameters()))
    assert ours <= plain + 3 and ours <= count + 2


def test_monitors_see_every_iteration_and_its_iterate():
    problem, seen = clay_column(), []
    solver = problem.solver(TWO_OPTIONS | {"ksp_type": "preonly"})
    solver.snes.ksp.setMonitor(lambda ksp, k, _: seen.append((k, ksp.buildSolution().norm())))
    count = checked_iterations(problem, solver)
    assert [k for k, _ in seen] == list(range(count + 1))
    with problem.solution.dat.vec_ro as x:
        assert seen[-1][1] == pytest.approx(x.norm())


@pytest.mark.mpi
def test_an_option_shows_the_estimates(capfd):
    count = iterations(spelled().solver(options(pc_mpet_monitor=None)))
    lines = capfd.readouterr().out.splitlines()
    if fd.COMM_WORLD.rank == 0:
        assert len(lines) == count and all("the displacement" in line for line in lines)


@pytest.mark.mpi
def test_a_field_that_is_zero_ends_the_iteration():
    problem = biot(total=True, storage=0, K=1e-30, alpha=1, source=0)
    problem.bcs = [problem.bcs[0], fd.DirichletBC(problem.space.sub(0).sub(0), 0, (1, 2))]
    solver = problem.solver(solver_parameters())
    assert iterations(solver) <= 70
    u, _, p = problem.solution.subfunctions
    hydrostatic = 1 - fd.SpatialCoordinate(problem.mesh)[1]
    assert fd.norm(u) < 1e-12 and fd.errornorm(hydrostatic, p) < 1e-6 * fd.norm(p)
    solver.solve()
    assert solver.snes.ksp.its <= 2


def test_no_load_and_a_guess_that_is_not_zero():
    """The solution is zero, but the guess leaves a rounding error, as it does with MUMPS."""
    problem = biot(weight=0, source=0)
    problem.solution.assign(1)
    problem.solver(MUMPS).solve()
    rounding = fd.norm(problem.solution)
    problem.solution.assign(1)
    solver = problem.solver(solver_parameters())
    solver.solve()
    assert solver.snes.ksp.its <= 45 and fd.norm(problem.solution) < 10 * rounding < 1e-10


@pytest.mark.mpi
def test_newton_steps():
    problem = clay_column()
    x, q = problem.solution, problem.tests[1]
    F = fd.action(problem.a, x) - problem.L + Constant(1e-18) * fd.split(x)[1] ** 2 * q * dx
    stop = {"snes_rtol": 0, "snes_stol": 1e-10}
    fd.solve(F == 0, x, problem.bcs, solver_parameters=stop)
    reference = x.copy(deepcopy=True)
    x.zero()
    fd.solve(F == 0, x, problem.bcs, solver_parameters=solver_parameters() | stop)
    assert field_error(x, reference) < 1e-6


@pytest.mark.parametrize(
    ("tests", "most"), [({}, 7), ({"snes_rtol": 0, "snes_stol": 1e-5}, 2)], ids=["rtol", "stol"]
)
def test_newtons_last_step_is_cheap(tests, most):
    problem = biot(total=True)
    F = fd.action(problem.a, problem.solution) - problem.L
    nonlinear = fd.NonlinearVariationalProblem(F, problem.solution, problem.bcs)
    solver = fd.NonlinearVariationalSolver(nonlinear, solver_parameters=solver_parameters() | tests)
    solver.solve()
    assert solver.snes.its == 2 and solver.snes.ksp.its <= most
    assert field_error(problem.solution, direct_solution(problem)) < 1e-6


def test_newton_gets_the_change_of_a_short_step_right():
    problem, changes = biot(), []
    x, old, c = problem.solution, direct_solution(problem), problem.values
    (u, p), q = fd.split(old), problem.tests[1]
    F = problem.form(fd.split(x), fd.exp(fd.split(x)[1])) - problem.L
    F -= (c.alpha * fd.div(u) + c.storage * p) * q * dx
    c.dt.assign(1e-7)
    steps = {"snes_max_it": 3, "snes_convergence_test": "skip", "snes_linesearch_type": "basic"}
    for chosen in solver_parameters(), MUMPS:
        fd.solve(F == 0, x.assign(old), problem.bcs, solver_parameters=chosen | steps)
        changes.append(fd.Function(problem.space).assign(x - old))
    assert field_error(*changes) < 1e-4


@pytest.mark.slow
@pytest.mark.mpi
def test_an_adjoint_solve():
    problem = clay_column()
    solver = problem.solver(solver_parameters())
    solver.solve()
    load = fd.assemble(problem.tests[0][1] * dx, bcs=problem.bcs)
    with load.dat.vec_ro as b, problem.solution.dat.vec_wo as x:
        solver.snes.ksp.solveTranspose(b, x)
    problem.a, problem.L = fd.adjoint(problem.a), problem.tests[0][1] * dx
    assert solver.snes.ksp.is_converged and solver.snes.ksp.its <= 45
    assert field_error(problem.solution, direct_solution(problem)) < 1e-6


@pytest.mark.parametrize("method", ["gmres", "fgmres"])
def test_a_loose_inner_krylov_method(method):
    loose = {"mpet_displacement_ksp_type": "cg", "mpet_displacement_ksp_rtol": 0.1}
    assert checked_iterations(biot(), options(method, **loose)) <= 60


def test_a_block_solver_that_hardly_moves_some_modes():
    problem = biot(lmbda=5000, K=1e-6)
    chosen = solver_parameters() | {"mpet_displacement_pc_type": "hypre"}
    assert checked_iterations(problem, chosen) <= 2000


def failure(problem, chosen):
    """Solve, expect a failure with a warning, and return the cause that `-ksp_view` gives."""
    with warnings.catch_warnings(record=True) as caught, pytest.raises(fd.ConvergenceError):
        warnings.simplefilter("always", RuntimeWarning)
        iterations(solver := problem.solver(chosen))
    assert fd.COMM_WORLD.rank or any("has not converged" in str(x.message) for x in caught)
    return Viewed(solver).failure


@pytest.mark.mpi
def test_a_solve_that_is_cut_short_names_the_field():
    said = failure(clay_column(), options(ksp_max_it=5))
    assert said.startswith("the displacement") and "ksp_max_it" in said


@pytest.mark.mpi
def test_a_singular_system_is_not_called_converged():
    problem = biot()
    problem.bcs.pop(0)
    assert failure(problem, options())


def test_a_tolerance_below_rounding_is_not_called_met():
    assert "rounding" in failure(biot(), options(ksp_rtol=1e-20))


@pytest.mark.parametrize(
    "own", [PETSC_TEST, {"ksp_norm_type": "unpreconditioned"}], ids=["default", "norm"]
)
def test_petscs_test_by_option(own):
    solver, norms = biot().solver(options(**own)), []
    solver.snes.ksp.setMonitor(lambda ksp, k, norm: norms.append(norm))
    solver.solve()
    assert norms[-1] <= 1e-8 * norms[0] < norms[-2]
    assert Viewed(solver).keeps_promise is False


def test_the_users_own_test():
    solver = biot().solver(options())
    solver.solve()
    solver.snes.ksp.setConvergenceTest(lambda ksp, k, norm: k == 3)
    assert iterations(solver) == 3 and Viewed(solver).keeps_promise is False


def test_an_absolute_tolerance_is_respected():
    solver = biot().solver(options(ksp_atol=1e-2))
    assert iterations(solver) <= 8 and solver.snes.ksp.norm < 1e-2


def test_the_form_follows_the_ksp_and_not_the_options():
    problem = gallery.square(8)
    solver = problem.solver(options())
    for method, form in ("minres", "diagonal"), ("gmres", "triangular"):
        solver.snes.ksp.setType(method)
        checked_iterations(problem, solver)
        assert Viewed(solver).form == form


def test_the_solver_still_works_after_repeated_errors():
    problem = gallery.square(8)
    solver = problem.solver(solver_parameters(), constant_jacobian=True)
    for _ in range(4):
        solver.snes.ksp.setType("minres")
        with refused("triangular", "minres"):
            solver.solve()
    solver.snes.ksp.setType("gmres")
    assert checked_iterations(problem, solver) <= 30
