"""The ways to call the solver in Firedrake: entry points, matrix formats and null spaces."""

import firedrake as fd
import numpy as np
import petsctools
import pytest
from firedrake import dx, inner
from firedrake.petsc import PETSc
from helpers import (
    checked_iterations,
    direct_solution,
    field_error,
    iterations,
    options,
    restarted_iterations,
)
from models import VALUES, Spelling, spelled
from viewing import Viewed

from petsc_mpet import gallery
from petsc_mpet._petsc.versions import deactivate_dm


@pytest.fixture
def problem():
    return spelled()


def agrees(found, problem):
    return field_error(found, direct_solution(problem)) < 1e-6


LIMITED = options(ksp_max_it=45)


def test_firedrakes_solve_function(problem):
    fd.solve(problem.a == problem.L, problem.solution, problem.bcs, solver_parameters=LIMITED)
    assert agrees(problem.solution, problem)


@pytest.mark.mpi
def test_a_nonlinear_residual(problem):
    x, q = problem.solution, fd.TestFunctions(problem.space)[2]
    F = fd.action(problem.a, x) - problem.L - 1e-3 * fd.split(x)[2] ** 3 * q * dx
    fd.solve(F == 0, x, problem.bcs, solver_parameters=LIMITED | {"snes_rtol": 1e-10})
    found = x.copy(deepcopy=True)
    x.zero()
    fd.solve(F == 0, x, problem.bcs, solver_parameters={"snes_rtol": 1e-12})
    assert field_error(found, x) < 1e-6


@pytest.mark.mpi("nest")
@pytest.mark.parametrize("mat_type", ["aij", "nest", "matfree"])
def test_linear_solver_on_an_assembled_matrix(problem, mat_type):
    A = fd.assemble(problem.a, bcs=problem.bcs, mat_type=mat_type)
    fd.LinearSolver(A, solver_parameters=LIMITED).solve(problem.solution, fd.assemble(problem.L))
    assert agrees(problem.solution, problem)


@pytest.mark.parametrize("mat_type", ["aij", "nest", "matfree"])
def test_operator_formats_follow_their_constants(problem, mat_type):
    solver = problem.solver(options(mat_type=mat_type))
    assert checked_iterations(problem, solver) <= 30
    problem.parameters.exchange.assign(1e-5)
    problem.parameters.dt.assign(1e3)
    assert checked_iterations(problem, solver) <= 30
    problem.parameters.mu.assign(0.1)
    assert checked_iterations(problem, solver) <= 30
    assert Viewed(solver).parameter("mu") == 0.1


def test_inside_assembled_pc(problem):
    outer = options(mat_type="matfree", pc_python_type="firedrake.AssembledPC")
    outer["assembled"] = {"pc_type": "python", "pc_python_type": "petsc_mpet.MPETPC"}
    outer["assembled_pc_mpet_type"] = "triangular"
    assert checked_iterations(problem, outer) <= 45


@pytest.mark.sweep("True")
@pytest.mark.parametrize("coupled", [True, False])
def test_a_separate_jp(problem, coupled):
    (u, p0, *p), (v, q0, *q) = fd.TrialFunctions(problem.space), fd.TestFunctions(problem.space)
    Jp = problem.a + 1e-3 * inner(u, v) * dx
    if not coupled:
        Jp = (inner(fd.grad(u), fd.grad(v)) + p0 * q0) * dx
        Jp += sum(inner(fd.grad(x), fd.grad(y)) for x, y in zip(p, q, strict=True)) * dx
    whole = fd.LinearVariationalProblem(problem.a, problem.L, problem.solution, problem.bcs, aP=Jp)
    solver = fd.LinearVariationalSolver(whole, solver_parameters=options())
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).ignores_jp != coupled


@pytest.mark.slow
@pytest.mark.mpi("True")
@pytest.mark.parametrize("differing", [False, True])
def test_restricted_spaces(problem, differing):
    sides = [[1], [], ["on_boundary"], [2] if differing else ["on_boundary"]]
    parts = [space.collapse() for space in problem.space]
    W = fd.MixedFunctionSpace(
        [fd.RestrictedFunctionSpace(V, s) if s else V for V, s in zip(parts, sides, strict=True)]
    )
    test, trial = problem.a.arguments()
    restricted = {test: fd.TestFunction(W), trial: fd.TrialFunction(W)}
    a, L = fd.replace(problem.a, restricted), fd.replace(problem.L, restricted)
    bcs = [fd.DirichletBC(W.sub(i), 0, sides[i][0]) for i in (0, 2, 3)]
    problem = gallery.Problem(a, L, fd.Function(W), fd.Function(W), problem.parameters, bcs)
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).networks == ("coupled" if differing else "congruence")


@pytest.mark.slow
@pytest.mark.mpi
def test_a_problem_that_firedrake_restricts(problem):
    arguments = problem.a == problem.L, problem.solution, problem.bcs
    fd.solve(*arguments, restrict=True)
    reference = problem.solution.copy(deepcopy=True)
    problem.solution.zero()
    fd.solve(
        *arguments, restrict=True, solver_parameters=LIMITED, appctx={"mpet": problem.parameters}
    )
    assert field_error(problem.solution, reference) < 1e-6


@pytest.mark.mpi("baij-2")
@pytest.mark.parametrize("networks", [1, 2])
@pytest.mark.parametrize("mat_type", ["aij", "baij"])
def test_networks_in_a_space_that_is_not_mixed(networks, mat_type):
    mesh = fd.UnitSquareMesh(16, 16)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) if networks == 2 else fd.FunctionSpace(mesh, "CG", 2)
    p, q = fd.TrialFunction(W), fd.TestFunction(W)
    a = inner(fd.grad(p), fd.grad(q)) + (
        1e5 * (p[0] - p[1]) * (q[0] - q[1]) if networks == 2 else 0
    )
    L, bcs = (q[0] if networks == 2 else q) * dx, [fd.DirichletBC(W, 0, 1)]
    problem = gallery.Problem(a * dx, L, fd.Function(W), fd.Function(W), None, bcs)
    assert checked_iterations(problem, options("cg", mat_type=mat_type)) <= 15


@pytest.mark.slow
@pytest.mark.mpi
def test_several_solvers_at_once():
    problems = [gallery.square(8, K2=1e-4), gallery.cardiac(4), gallery.square(8, exchange=1e5)]
    solvers = [problem.solver(options()) for problem in problems]
    pairs = list(zip(problems, solvers, strict=True))
    in_turn = [[checked_iterations(*pair) for pair in pairs] for _ in range(2)]
    for problem, *counts in zip(problems, *in_turn, strict=True):
        alone = problem.solver(options())
        assert [iterations(alone), iterations(alone)] == counts


def test_a_plain_ksp_that_has_the_dm_of_the_function_space(problem):
    ksp = PETSc.KSP().create(fd.COMM_WORLD)
    ksp.setOptionsPrefix("bare_")
    ksp.setDM(problem.space.dm)
    deactivate_dm(ksp)
    bcs = fd.homogenize(problem.bcs)
    ksp.setOperators(fd.assemble(problem.a, bcs=bcs).petscmat)
    chosen = options(pc_mpet_total_pressure_field=1)
    with (
        petsctools.OptionsManager(chosen, "bare_").inserted_options(),
        fd.assemble(problem.L, bcs=bcs).dat.vec_ro as b,
        problem.solution.dat.vec_wo as x,
    ):
        ksp.setFromOptions()
        ksp.solve(b, x)
    problem.bcs = bcs
    assert ksp.its <= 45 and agrees(problem.solution, problem)


def test_as_the_solver_of_the_networks_split():
    problem = spelled(Spelling(order=("u", "p1", "p2")))
    splits = {
        "ksp_type": "gmres",
        "ksp_rtol": 1e-9,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_0_fields": "0",
        "pc_fieldsplit_1_fields": "1,2",
        "fieldsplit_0_pc_type": "lu",
        "fieldsplit_1": {"pc_type": "python", "pc_python_type": "petsc_mpet.MPETPC"},
    }
    assert checked_iterations(problem, problem.solver(splits)) <= 60


def floating(multipliers, mesh=None):
    """Return a problem whose solid has only traction conditions, and the solid's rigid motions.

    With `multipliers`, Real Lagrange multipliers remove those motions.
    """
    mesh = mesh or fd.UnitSquareMesh(12, 12)
    problem, (x, y) = spelled(mesh=mesh), fd.SpatialCoordinate(mesh)
    motions = [fd.as_vector(motion) for motion in [(1, 0), (0, 1), (0.5 - y, x - 0.5)]]
    W = problem.space
    if multipliers:
        W = fd.MixedFunctionSpace([*W, *[fd.FunctionSpace(mesh, "R", 0)] * 3])
    trials, tests = fd.TrialFunctions(W), fd.TestFunctions(W)
    inside = [fd.as_vector([*parts[0], *parts[1:4]]) for parts in (tests, trials)]
    a = fd.replace(problem.a, dict(zip(problem.a.arguments(), inside, strict=True)))
    for motion, r, s in zip(motions, trials[4:], tests[4:], strict=False):
        a += (r * inner(motion, tests[0]) + s * inner(motion, trials[0])) * dx
    L = (x - 0.5) * tests[0][0] * dx
    bcs = [fd.DirichletBC(W.sub(j), y, "on_boundary") for j in (2, 3)]
    return gallery.Problem(a, L, fd.Function(W), fd.Function(W), problem.parameters, bcs), motions


def strain_and_pressures(solution):
    u, *pressures = solution.subfunctions[:4]
    return [fd.sym(fd.grad(u)), *pressures]


def assert_is_the_floating_solution(found):
    """Compare the strain and the pressures with a direct solve. Rigid motions change neither."""
    reference, _ = floating(multipliers=False, mesh=found.sub(0).function_space().mesh())
    expected = direct_solution(reference, singular=True)
    for a, b in zip(found.subfunctions, expected.subfunctions, strict=False):
        b.dat.data[:] -= a.dat.data_ro
    for error, size in zip(
        strain_and_pressures(expected), strain_and_pressures(found), strict=True
    ):
        assert fd.norm(error) < 1e-5 * fd.norm(size)


@pytest.mark.sweep("even-gmres-45")
@pytest.mark.mpi("even-gmres-45", "stretched-minres-100")
@pytest.mark.parametrize(("method", "limit"), [("gmres", 45), ("minres", 100)])
@pytest.mark.parametrize("cells", [None, (2, 24)], ids=["even", "stretched"])
def test_pure_traction_with_a_null_space(method, limit, cells):
    problem, motions = floating(multipliers=False, mesh=cells and fd.UnitSquareMesh(*cells))
    V = problem.space.sub(0).collapse()
    basis = fd.VectorSpaceBasis([fd.Function(V).interpolate(motion) for motion in motions])
    basis.orthonormalize()
    null = fd.MixedVectorSpaceBasis(problem.space, [basis, *problem.space.subspaces[1:]])
    solver = problem.solver(options(method), nullspace=null)
    assert iterations(solver) <= limit
    assert_is_the_floating_solution(problem.solution)
    assert restarted_iterations(solver) <= limit
    assert_is_the_floating_solution(problem.solution)


@pytest.mark.slow
@pytest.mark.mpi("bicg-rows1")
@pytest.mark.parametrize(
    ("method", "rows"),
    [("gmres", (1, -1, -50, -3)), ("bicg", (1, -1, -50, -3)), ("fgmres", (1, 1, 1, 1))],
)
def test_a_sealed_and_clamped_body_with_a_null_space(method, rows):
    problem = spelled(Spelling(rows=rows), storage=[0, 0])
    W, null = problem.space, fd.Function(problem.space)
    v, x = fd.TestFunctions(W)[0], fd.SpatialCoordinate(W.sub(0).mesh())[0]
    problem.L, problem.bcs = x**2 * v[1] * dx, [fd.DirichletBC(W.sub(0), 0, "on_boundary")]
    for field, value in zip(null.subfunctions[1:], (-sum(VALUES["alpha"]), 1, 1), strict=True):
        field.assign(value)
    basis = fd.VectorSpaceBasis([null])
    basis.orthonormalize()
    # FGMRES stops on the true residual, so PETSc has to make the right-hand side consistent.
    left = basis if method == "fgmres" else None
    solver = problem.solver(options(method), nullspace=basis, transpose_nullspace=left)
    assert iterations(solver) <= 45 and restarted_iterations(solver) <= 45
    reference = direct_solution(problem, singular=True)
    basis.orthogonalize(reference)
    assert field_error(problem.solution, reference) < 1e-6


@pytest.mark.slow
@pytest.mark.mpi
def test_real_multipliers_through_a_fieldsplit():
    problem, _ = floating(multipliers=True)
    splits = {
        "mat_type": "matfree",
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-10,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_0_fields": "0,1,2,3",
        "pc_fieldsplit_1_fields": "4,5,6",
        "fieldsplit_0": options("preonly", pc_mpet_type="triangular"),
        "fieldsplit_1": {
            "ksp_type": "gmres",
            "ksp_rtol": 1e-12,
            "ksp_max_it": 3,
            "pc_type": "none",
        },
    }
    assert iterations(problem.solver(splits)) <= 45
    assert_is_the_floating_solution(problem.solution)
    assert np.abs([float(r) for r in problem.solution.subfunctions[4:]]).max() < 1e-6
