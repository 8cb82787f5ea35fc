"""Where rounding errors limit the accuracy, the solver is about as accurate as a direct solver."""

import firedrake as fd
import pytest
from drawing import draw
from firedrake import Constant, dx
from firedrake.petsc import PETSc
from helpers import MUMPS, checked_iterations, direct_solution, field_error, norms, options
from models import biot, spelled

from petsc_mpet import gallery, solver_parameters

Reason = PETSc.KSP.ConvergedReason
KINDS = "total pressure", "fluxes"


def rounding_of_mumps(problem):
    """Return MUMPS's solution, and each field's rounding error from the spread of four solves."""
    solver, found = problem.solver(MUMPS), []
    for _ in range(4):
        solver.solve()
        found.append(problem.solution.copy(deepcopy=True))
    return found[-1], sum(norms(x, found[-1]) for x in found)


@pytest.mark.mpi
def test_a_cantilever_is_solved_down_to_its_rounding():
    problem = biot(fd.RectangleMesh(800, 4, 400, 1), lmbda=50, source=0)
    problem.bcs[0] = fd.DirichletBC(problem.space.sub(0), 0, 1)
    solver = problem.solver(solver_parameters())
    solver.solve()
    found = problem.solution.copy(deepcopy=True)
    problem.solution.zero()
    right, rounding = rounding_of_mumps(problem)
    assert (
        rounding > 1e-6 * norms(right)
    ).any() and solver.snes.ksp.reason == Reason.CONVERGED_ATOL
    assert (norms(found, right) < 10 * rounding).all()


@pytest.mark.parametrize("size", [1e5, 1e10, 1e20])
def test_a_guess_far_larger_than_the_solution_costs_what_it_costs_mumps(size):
    problem, errors = biot(), []
    for chosen in solver_parameters(), MUMPS:
        problem.solution.assign(size)
        problem.solver(chosen).solve()
        errors.append(field_error(problem.solution, direct_solution(problem)))
    assert errors[0] < max(1e-6, 10 * errors[1])


def test_a_network_that_only_the_solid_reaches():
    """In a thin clamped layer, one pressure is 1e9 times smaller than the one with the source."""
    values = dict(mu=7e3, lmbda=2e5, alpha=[0.08, 0.6], storage=[1e-4, 0], exchange=0, dt=3e5)
    problem = spelled(mesh=fd.RectangleMesh(12, 12, 600, 2.5), conductivity=[0.03, 15], **values)
    W, x = problem.space, fd.SpatialCoordinate(problem.space.mesh().unique())
    problem.L = Constant(1e6) * fd.conditional(x[0] < 200, 1, 0) * fd.TestFunctions(W)[3] * dx
    sides = {0: "on_boundary", 2: 4, 3: 2}
    problem.bcs = [fd.DirichletBC(W.sub(i), 0, side) for i, side in sides.items()]
    assert checked_iterations(problem) <= 45


# Rounding errors decide how such a solve diverges, so each source is an independent trial.
@pytest.mark.sweep(*(f"{m}-{k}-{s}" for m in ("ours", "gmres") for k in KINDS for s in (1, 1e-4)))
@pytest.mark.mpi("ours-fluxes-1")
@pytest.mark.filterwarnings("ignore:MPETPC has not converged", "ignore:Multigrid is slow")
@pytest.mark.parametrize("source", [1, 1e-4, 0.3, 7e-2, 5e-3, 8e-4, 2e-5])
@pytest.mark.parametrize("kind", [0, 1], ids=KINDS)
@pytest.mark.parametrize("method", ["ours", "gmres"])
def test_a_source_in_a_sealed_body_has_no_solution(kind, source, method):
    problem, _ = draw(kind, ordinary=True, storage=0, source=source)
    held = [0, 3, 4] if kind else [0]
    problem.bcs = [fd.DirichletBC(problem.space.sub(i), 0, "on_boundary") for i in held]
    with pytest.raises(fd.ConvergenceError):
        problem.solver(options(method, ksp_max_it=500)).solve()


@pytest.mark.parametrize("dt", [0, 1e-30])
def test_an_undrained_start_with_fluxes(dt):
    problem, _ = draw(1, ordinary=True, dt=dt, weight=1, storage=0.01)
    assert checked_iterations(problem) <= 30


@pytest.mark.mpi
def test_a_zero_guess_leaves_no_part_in_the_null_space():
    problem = gallery.mpt(fd.UnitSquareMesh(8, 8), [1, 0.1], 1)
    W, x = problem.space, fd.SpatialCoordinate(problem.space.mesh().unique())[0]
    problem.bcs, problem.L = [], (x - 0.5) * fd.TestFunctions(W)[0] * dx
    (null := fd.VectorSpaceBasis([fd.Function(W).assign(1)])).orthonormalize()
    solver = problem.solver(solver_parameters(), nullspace=null)
    for guess in 5, 0:
        problem.solution.assign(guess)
        solver.solve()
        with problem.solution.dat.vec_ro as found:
            assert found.sum() / found.size == pytest.approx(guess, abs=1e-8)
