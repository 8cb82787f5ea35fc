"""`configure` and `solve` in legacy FEniCS, compared with a direct solve by MUMPS."""

import gc
import weakref

import dolfin as df
import numpy as np
import pytest
from cases import P1, Case, U, forms, residual
from checks import COMM, checked_iterations
from petsc4py import PETSc
from test_legacy import CASE, Nonlinear, Problem
from viewing import Viewed

import petsc_mpet
from petsc_mpet import MPETError

DIRECT = {"linear_solver": "mumps"}
PETSc.Log.begin()


class Counted:
    """Counts how often a PETSc log event occurs within a `with` block.

    The default event occurs once in each application of the PC.
    """

    def __init__(self, name="MPETPressures"):
        self._event = PETSc.Log.Event(name)

    def __enter__(self):
        self.count = -self._event.getPerfInfo()["count"]
        return self

    def __exit__(self, *_):
        self.count += self._event.getPerfInfo()["count"]


@pytest.fixture
def problem():
    return Problem(CASE)


@pytest.fixture(autouse=True)
def _no_option_is_left():
    before = PETSc.Options().getAll()
    yield
    assert {
        x for x in PETSc.Options().getAll().keys() - before if "mpet" in x or "_type" in x
    } == set()


def direct(problem, a=None, L=None):
    w = df.Function(problem.W)
    df.solve((a or problem.a) == (L or problem.L), w, problem.bcs, solver_parameters=DIRECT)
    return w


def nonlinear(problem):
    w = df.Function(problem.W)
    return residual(CASE, problem.named(df.split(w)), problem.tests, problem.x, df.Constant), w


def direct_newton(problem):
    F, w = nonlinear(problem)
    df.solve(F == 0, w, problem.bcs, solver_parameters={"newton_solver": DIRECT})
    return w


@pytest.mark.parametrize(
    "make",
    [
        lambda A: df.PETScKrylovSolver(),
        lambda A: df.PETScKrylovSolver("gmres", "ilu"),
        lambda A: df.PETScLUSolver(df.as_backend_type(A), "mumps"),
    ],
    ids=["Krylov", "Krylov with a choice", "LU"],
)
def test_configure_a_linear_solver(problem, make):
    (A, b), w = df.assemble_system(problem.a, problem.L, problem.bcs), df.Function(problem.W)
    solver = make(A)
    assert petsc_mpet.configure(solver, problem.a, mu=1, lmbda=4, alpha=[0.5, 0.5]) is solver
    assert 0 < solver.solve(A, w.vector(), b) <= 25
    assert problem.error(w, direct(problem)) < 1e-6 and Viewed(solver.ksp()).parameter("mu") == 1


def test_prefixed_options_apply_and_stay_in_the_database(problem):
    solver, (A, b) = df.PETScKrylovSolver(), problem.system()
    solver.set_options_prefix("mine_")
    given = {"pc_type": "lu", "ksp_rtol": "1e-10", "mpet_network_pc_type": "gamg"}
    for name, value in given.items():
        PETSc.Options("mine_")[name] = value
    ksp = petsc_mpet.configure(solver, problem.a).ksp()
    ksp.setOperators(A)
    assert checked_iterations(ksp, b, problem.rows) <= 40
    assert ksp.rtol == 1e-10 and "gamg" in Viewed(ksp).pcs.values()
    for name, value in given.items():
        assert PETSc.Options("mine_")[name] == value
        del PETSc.Options("mine_")[name]


@pytest.mark.parametrize("snes", [False, True], ids=["NewtonSolver", "PETScSNESSolver"])
def test_configure_a_nonlinear_solver(problem, snes):
    F, w = nonlinear(problem)
    J = df.derivative(F, w)
    solver = petsc_mpet.configure(df.PETScSNESSolver(COMM) if snes else df.PETScKrylovSolver(), J)
    newton = solver if snes else df.NewtonSolver(COMM, solver, df.PETScFactory.instance())
    with Counted() as applications:
        newton.solve(Nonlinear(F, J, problem.bcs), w.vector())
    assert applications.count and problem.error(w, direct_newton(problem)) < 1e-6


def test_the_error_for_a_solver_without_a_ksp_names_an_alternative(problem):
    whole = df.LinearVariationalProblem(problem.a, problem.L, df.Function(problem.W), problem.bcs)
    for solver, words in [
        (df.LUSolver(), "PETScLUSolver"),
        (df.KrylovSolver(), "PETScKrylovSolver"),
        (df.NewtonSolver(), "PETScFactory"),
        (df.LinearVariationalSolver(whole), "petsc_mpet.solve"),
        (problem.a, "KSP or SNES"),
    ]:
        with pytest.raises(MPETError, match=words):
            petsc_mpet.configure(solver, problem.a)


@pytest.mark.parametrize("assembled", [False, True], ids=["a == L", "A, x, b"])
def test_a_time_loop_that_writes_its_form_anew(problem, assembled):
    w, counts = df.Function(problem.W), []
    with Counted("MPETSetUpFluid") as set_ups:
        for step in range(8):
            a, L = forms(CASE, problem.trials, problem.tests, problem.x, df.Constant)
            L = df.Constant(np.cos(step)) * L
            with Counted() as applications:
                if assembled:
                    A, b = df.assemble_system(a, L, problem.bcs)
                    petsc_mpet.solve(A, w.vector(), b, "mumps", form=a)
                else:
                    petsc_mpet.solve(a == L, w, problem.bcs, solver_parameters=DIRECT)
            counts.append(applications.count)
            assert problem.error(w, direct(problem, a, L)) < 1e-6
    assert set_ups.count == 1 and counts[-1] <= counts[0] / 2


def test_solve_follows_the_mesh_the_coefficients_and_the_conditions(problem):
    w = df.Function(problem.W)
    u, v = problem.trials["u"], problem.tests["u"]

    def move():
        problem.mesh.coordinates()[:, 1] *= 3

    def stiffen():
        problem.a += df.Constant(1e4) * df.inner(df.sym(df.grad(u)), df.grad(v)) * df.dx

    for change in list, move, stiffen, lambda: problem.bcs.pop(0):
        change()
        with Counted() as applications:
            petsc_mpet.solve(problem.a == problem.L, w, bcs=problem.bcs)
        assert problem.error(w, direct(problem)) < 1e-6 and applications.count <= 45


@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"newton_solver": DIRECT | {"relative_tolerance": 1e-11, "absolute_tolerance": 1e-14}},
        {"newton_solver": {"convergence_criterion": "incremental"}},
        {"nonlinear_solver": "snes", "snes_solver": DIRECT | {"report": False}},
    ],
    ids=["default", "tight", "incremental", "snes"],
)
def test_solve_a_nonlinear_problem(problem, parameters):
    F, w = nonlinear(problem)
    petsc_mpet.solve(F == 0, w, problem.bcs, solver_parameters=parameters)
    assert problem.error(w, direct_newton(problem)) < 1e-6


def test_a_step_that_confirms_newtons_result_is_cheap(problem):
    w, by_increments = (
        df.Function(problem.W),
        {"convergence_criterion": "incremental", "relative_tolerance": 1e-5},
    )
    with Counted() as linear:
        petsc_mpet.solve(problem.a == problem.L, df.Function(problem.W), problem.bcs)
    with Counted() as newton:
        F = df.action(problem.a, w) - problem.L
        petsc_mpet.solve(F == 0, w, problem.bcs, solver_parameters={"newton_solver": by_increments})
    assert newton.count <= linear.count + 5 and problem.error(w, direct(problem)) < 1e-6


def test_the_cached_solver_is_freed_with_its_function(problem):
    F, w = nonlinear(problem)
    petsc_mpet.solve(F == 0, w, problem.bcs)
    alive = weakref.ref(w), weakref.ref(w._petsc_mpet_solver)
    del F, w
    gc.collect()
    assert not any(x() for x in alive)


@pytest.mark.filterwarnings("ignore:MPETPC has not converged")
def test_a_failed_solve_raises_and_leaves_the_function_unchanged(problem):
    w = df.Function(problem.W)
    with pytest.raises(RuntimeError, match="converge"):
        petsc_mpet.solve(
            problem.a == problem.L, w, problem.bcs, solver_parameters={"ksp_max_it": 2}
        )
    assert w.vector().norm("l2") == 0
    F, w = nonlinear(problem)
    with pytest.raises(RuntimeError, match="converge"):
        petsc_mpet.solve(
            F == 0, w, problem.bcs, solver_parameters={"newton_solver": {"maximum_iterations": 1}}
        )


def test_a_mistake_raises_mpet_error():
    problem = Problem(Case((U, P1), 0))
    u, q, w = problem.trials["u"], problem.tests["p1"], df.Function(problem.W)
    a = problem.a - df.div(u) * q * df.dx
    A, b = df.assemble_system(a, problem.L, problem.bcs)
    for call in [
        lambda: petsc_mpet.solve(a == problem.L, w, problem.bcs),
        lambda: petsc_mpet.solve(df.action(a, w) - problem.L == 0, w, problem.bcs),
        lambda: petsc_mpet.configure(df.PETScKrylovSolver(), a).solve(A, w.vector(), b),
    ]:
        with pytest.raises(MPETError, match="sign"):
            call()
    for mistake, words in (
        ({"tol": 1e-3}, "tol"),
        ({"solver_parameters": {"solver": 1}}, "no entry"),
    ):
        with pytest.raises(MPETError, match=words):
            petsc_mpet.solve(problem.a == problem.L, w, problem.bcs, **mistake)
    with pytest.raises(MPETError, match="form=a"):
        petsc_mpet.solve(A, w.vector(), b)


def test_a_second_form_replaces_the_first():
    problem, solver = Problem(Case((U, P1), 0)), df.PETScKrylovSolver()
    u, v, x = problem.trials["u"], problem.tests["u"], df.Function(problem.W).vector()
    petsc_mpet.configure(solver, problem.a)
    for stiffness in 0, 1e6:
        a = (
            problem.a
            + df.Constant(stiffness)
            * problem.x[0]
            * df.inner(df.sym(df.grad(u)), df.grad(v))
            * df.dx
        )
        petsc_mpet.set_form(solver.ksp().pc, a)
        A, b = df.assemble_system(a, problem.L, problem.bcs)
        new = petsc_mpet.configure(df.PETScKrylovSolver(), a)
        assert solver.solve(A, x, b) <= 1.2 * new.solve(A, x, b)


def test_a_modulus_at_quadrature_points():
    problem = Problem(Case((U, P1), 0))
    points = df.FiniteElement("Quadrature", "triangle", 4, quad_scheme="default")
    mu = df.interpolate(df.Constant(2), df.FunctionSpace(problem.mesh, points))
    a = (
        problem.a
        + mu * df.inner(df.sym(df.grad(problem.trials["u"])), df.grad(problem.tests["u"])) * df.dx
    )
    found, rule = (
        [df.Function(problem.W) for _ in range(2)],
        {"form_compiler_parameters": {"quadrature_degree": 4}},
    )
    for solve, w in zip((petsc_mpet.solve, df.solve), found, strict=True):
        solve(a == problem.L, w, problem.bcs, solver_parameters=DIRECT, **rule)
    assert problem.error(*found) < 1e-6


def test_a_mixed_function_space():
    mesh, case = df.UnitSquareMesh(12, 12), Case((U, P1), 0)
    W = df.MixedFunctionSpace(
        df.VectorFunctionSpace(mesh, "CG", 2), df.FunctionSpace(mesh, "CG", 1)
    )
    trials, tests = (
        dict(zip(case.names, x(W), strict=True)) for x in (df.TrialFunctions, df.TestFunctions)
    )
    a, L = forms(case, trials, tests, x := df.SpatialCoordinate(mesh), df.Constant)
    a += 1e3 * df.dot(trials["u"], tests["u"]) * df.ds
    blocks, loads, _ = df.assemble_mixed_system(a == L, df.Function(W), [])
    matrices = [df.as_backend_type(x).mat() for x in blocks]
    A = PETSc.Mat().createNest([matrices[:2], matrices[2:]]).convert("aij", PETSc.Mat())
    b, ends = A.createVecLeft(), np.cumsum([x.local_size() for x in loads])
    b.array[:] = np.concatenate([x.get_local() for x in loads])
    w = df.Function(W)
    F, _ = forms(case, dict(zip(case.names, w.split(), strict=True)), tests, x, df.Constant)
    F += 1e3 * df.dot(w.sub(0), tests["u"]) * df.ds
    for given in [a], [df.extract_blocks(a)], [F, w]:
        ksp = petsc_mpet.configure(PETSc.KSP().create(COMM), *given)
        ksp.setOperators(A)
        assert checked_iterations(ksp, b, np.split(np.arange(ends[1]), ends[:1])) <= 25
    with pytest.raises(MPETError, match="MixedFunctionSpace"):
        petsc_mpet.solve(a == L, df.Function(W))
