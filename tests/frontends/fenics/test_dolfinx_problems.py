"""`configure` in DOLFINx with a failing solve, a matrix P, a null space, or a residual.

The last test drops solvers while the ranks' garbage collectors run at different times.
"""

import numpy as np
import pytest
import ufl
from cases import residual
from checks import COMM, MUMPS, PREFIXES, configure, ksp_for, largest_error, solution
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from test_dolfinx import CASE, OLD, Problem
from test_dolfinx_calls import snes_for

import petsc_mpet
from petsc_mpet import MPETError

quiet = pytest.mark.filterwarnings("ignore:.*not converged")
recent = pytest.mark.skipif(OLD, reason="It needs the NonlinearProblem of DOLFINx 0.10.")


def by_field(problem, x):
    """Return this rank's values of each field, from a block or nest vector."""
    if x.getType() == "nest":
        return [part.array_r.copy() for part in x.getNestSubVecs()]
    sizes = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in problem.parts]
    return np.split(x.array_r.copy(), np.cumsum(sizes)[:-1])


def configured(a, *operators):
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(*operators)
    return petsc_mpet.configure(ksp, a)


def nonlinear(problem, **options):
    """Return a Newton solver on the mixed element, a function that runs it, its KSP, F and w."""
    w = fem.Function(problem.W)
    F = residual(CASE, problem.named(ufl.split(w)), problem.tests, problem.x, problem.constant)
    if OLD:
        from dolfinx.nls.petsc import NewtonSolver

        solver = NewtonSolver(COMM, petsc.NonlinearProblem(F, w, problem.bcs))
        return solver, lambda: solver.solve(w), solver.krylov_solver, F, w
    settings = {"petsc_options": options, "petsc_options_prefix": next(PREFIXES)}
    solver = petsc.NonlinearProblem(F, w, bcs=problem.bcs, **settings)
    return solver, solver.solve, solver.solver.ksp, F, w


def direct_newton(problem):
    _, solve, ksp, _, w = nonlinear(problem)
    configure(ksp, MUMPS)
    solve()
    return w


# A solve that fails


@quiet
def test_a_failed_solve_raises_each_time_and_the_problem_stays_usable():
    problem = Problem(CASE)
    linear = petsc_mpet.configure(problem.linear({"ksp_max_it": 2}), problem.a)
    for _ in range(2):
        with pytest.raises(MPETError, match="not converged: DIVERGED_(MAX_IT|ITS) after 2 "):
            linear.solve()
    linear.solver.setTolerances(max_it=100)
    assert problem.error(linear.solve(), problem.linear(MUMPS).solve()) < 1e-6


@quiet
@pytest.mark.parametrize("how", ["keyword", "option", "setter"])
def test_the_user_may_choose_not_to_raise(how):
    problem = Problem(CASE)
    linear = problem.linear({"ksp_max_it": 2})
    options = PETSc.Options(linear.solver.getOptionsPrefix())
    if how == "option":
        options["ksp_error_if_not_converged"] = False
    keywords = {"ksp_error_if_not_converged": False} if how == "keyword" else {}
    petsc_mpet.configure(linear, problem.a, **keywords)
    del options["ksp_error_if_not_converged"]
    if how == "setter":
        linear.solver.setErrorIfNotConverged(False)
    linear.solve()
    assert linear.solver.getConvergedReason() < 0


@quiet
def test_a_problem_that_was_not_configured_does_not_raise():
    problem = Problem(CASE)
    petsc_mpet.configure(problem.linear({}), problem.a)
    other = problem.linear({"ksp_max_it": 2, "pc_type": "none"})
    other.solve()
    assert other.solver.getConvergedReason() < 0


@quiet
def test_a_failed_solve_of_a_plain_ksp_raises():
    problem = Problem(CASE)
    A, b = problem.system()
    ksp = configured(problem.a, A)
    ksp.setConvergenceTest(lambda *_: PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
    with pytest.raises(PETSc.Error) as caught:
        ksp.solve(b, b.duplicate())
    assert caught.value.ierr in (82, 91)  # PETSC_ERR_CONV_FAILED, PETSC_ERR_NOT_CONVERGED

    # After that error PETSc itself no longer raises at ksp_max_it.
    (ksp := configured(problem.a, A)).setTolerances(max_it=2)
    with pytest.raises((PETSc.Error, petsc_mpet.MPETError)):  # PETSc 3.18 passes ours through.
        ksp.solve(b, b.duplicate())


@quiet
@pytest.mark.parametrize("given", ["SNES", "its KSP"])
def test_a_snes_reports_a_failed_linear_solve_by_its_reason(given):
    problem = Problem(CASE)
    A, b = problem.system()
    snes = snes_for(A, b)
    petsc_mpet.configure(snes if given == "SNES" else snes.ksp, problem.a)
    snes.ksp.setTolerances(max_it=2)
    snes.solve(None, 0 * b)
    assert snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE


@quiet
def test_a_newton_solver_reports_failure_in_its_own_way():
    solver, solve, ksp, F, w = nonlinear(Problem(CASE))
    petsc_mpet.configure(solver, F, w)
    ksp.setTolerances(max_it=2)
    if OLD:
        solver.max_it, solver.error_on_nonconvergence = 2, False
        assert solve() == (2, False)
    else:
        solve()
        assert solver.solver.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE


# A separate preconditioning matrix P


def with_blocks(problem, nest, keeps):
    """Return the matrix of those blocks (i, j) of the form for which `keeps(i, j)` holds."""
    whole = problem.a
    problem.a = [
        [x if keeps(i, j) else None for j, x in enumerate(row)] for i, row in enumerate(whole)
    ]
    P, _ = problem.block_system(nest)
    problem.a = whole
    return P


@pytest.mark.parametrize(
    ("nest", "keeps"),
    [(True, int.__eq__), (False, int.__ge__), (False, lambda i, j: (i == 0) == (j == 0))],
    ids=["diagonal nest", "triangular", "solid and fluid apart"],
)
def test_a_matrix_p_without_the_coupling_is_ignored(nest, keeps):
    problem = Problem(CASE, separate=True)
    (A, b), (flat, flat_b) = problem.block_system(nest), problem.block_system(False)
    plain, kept = (
        configured(problem.a, A),
        configured(problem.a, A, with_blocks(problem, nest, keeps)),
    )
    solution(plain, b)
    found, right = solution(kept, b), solution(ksp_for(flat, MUMPS), flat_b)
    assert largest_error(by_field(problem, found), by_field(problem, right)) < 1e-6
    assert kept.its == plain.its


class Product:
    """A matrix-free operator."""

    def __init__(self, matrix):
        self.matrix = matrix

    def mult(self, _, x, y):
        self.matrix.mult(x, y)


@pytest.mark.parametrize("matrix_free", [True, False])
def test_a_coupled_matrix_p_is_used(matrix_free):
    problem = Problem(CASE)
    A, b = problem.system()
    P, operator = A.copy(), A
    P.scale(4)
    if matrix_free:
        operator = PETSc.Mat().createPython(A.getSizes(), Product(A), COMM).setUp()
    ksp = configured(problem.a, operator, P)
    found, right = solution(ksp, b), solution(ksp_for(A, MUMPS), b)
    assert largest_error(*([x.array_r[f] for f in problem.rows] for x in (found, right))) < 1e-6
    assert ksp.its <= 30
    # The PC approximates the inverse of P. On a Dirichlet row that is exact.
    rows = problem.bcs[0].dof_indices()[0]
    b.set(1)
    ksp.pc.apply(b, found)
    values = np.concatenate(COMM.allgather(found.array_r[rows[rows < b.local_size]]))
    assert len(values) and np.allclose(values, 1 / 4)


@recent
def test_a_linear_problem_with_a_block_diagonal_p():
    problem, counts = Problem(CASE, separate=True), []
    diagonal = [[x if i == j else None for j, x in enumerate(r)] for i, r in enumerate(problem.a)]

    def linear(**more):
        prefix = next(PREFIXES)
        return petsc.LinearProblem(
            problem.a, problem.L, bcs=problem.bcs, petsc_options_prefix=prefix, **more
        )

    right = [w.x.array for w in linear(kind="mpi", petsc_options=MUMPS).solve()]
    for P in None, diagonal:
        ours = petsc_mpet.configure(linear(kind="nest", P=P), problem.a)
        assert largest_error([w.x.array for w in ours.solve()], right) < 1e-6
        counts.append(ours.solver.its)
    assert counts[0] == counts[1]


# A null space


def rigid_motions(problem, like):
    """Return an orthonormal basis of the solid's rigid motions, as duplicates of `like`."""
    V = problem.parts[0]
    x, y, _ = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].T
    basis = []
    for components in (1 + 0 * x, 0 * x), (0 * x, 1 + 0 * x), (-y, x):
        motion = like.duplicate()
        motion.set(0)
        motion.getNestSubVecs()[0].array[:] = np.column_stack(components).ravel()
        for earlier in basis:
            motion.axpy(-motion.dot(earlier), earlier)
        motion.scale(1 / np.sqrt(motion.dot(motion)))
        basis.append(motion)
    return basis


@pytest.mark.three_ranks
def test_a_nest_with_rigid_motions():
    problem = Problem(CASE, separate=True)
    problem.bcs.pop(0)  # The solid has no Dirichlet condition.
    (A, b), (flat, flat_b) = problem.block_system(True), problem.block_system(False)
    motions = rigid_motions(problem, b)

    def without_motions(x):
        for motion in motions:
            x.axpy(-x.dot(motion), motion)
        return x

    load = b.getNestSubVecs()[0]
    load.array[:] = 1e-3 * np.cos(np.arange(*load.owner_range) / 50)
    flat_b.array[:] = np.concatenate(by_field(problem, without_motions(b)))
    A.setNullSpace(PETSc.NullSpace().create(vectors=motions, comm=COMM))
    found = solution(ksp := configured(problem.a, A), b)

    # MUMPS gets the same problem, with just enough unknowns fixed to remove the rigid motions.
    first, points = flat.owner_range[0], problem.parts[0].tabulate_dof_coordinates()
    points = points[: load.local_size // 2]
    (origin,), (corner,) = (
        np.nonzero(np.linalg.norm(points - point, axis=1) < 1e-9) for point in np.eye(3)[[0, 1]]
    )
    pinned = first + np.concatenate([2 * origin, 2 * origin + 1, 2 * corner + 1])
    flat.zeroRows(pinned.astype(PETSc.IntType))
    flat_b.array[pinned - first] = 0
    right, fields = b.duplicate(), by_field(problem, solution(ksp_for(flat, MUMPS), flat_b))
    for part, values in zip(right.getNestSubVecs(), fields, strict=True):
        part.array[:] = values
    right = without_motions(right)
    assert largest_error(by_field(problem, found), by_field(problem, right)) < 1e-6
    assert ksp.its <= 30


# A residual in place of the Jacobian


def test_a_residual_and_its_unknown():
    problem = Problem(CASE)
    solver, solve, ksp, F, w = nonlinear(problem)
    assert petsc_mpet.configure(solver, F, w) is solver
    solve()
    assert 0 < ksp.its <= 25 and problem.error(w, direct_newton(problem)) < 1e-6


def test_a_list_of_residuals():
    problem = Problem(CASE, separate=True)
    (A, b), w = problem.block_system(False), list(map(fem.Function, problem.parts))
    F = [sum(ufl.action(x, u) for x, u in zip(row, w, strict=True) if x) for row in problem.a]
    snes, ksp = petsc_mpet.configure(snes_for(A, b), F, w), configured(problem.a, A)
    snes.setType("ksponly")
    snes.solve(None, found := 0 * b)
    right = solution(ksp_for(A, MUMPS), b)
    assert largest_error(by_field(problem, found), by_field(problem, right)) < 1e-6
    solution(ksp, b)
    assert snes.ksp.its == ksp.its


@recent
def test_a_residual_on_a_mixed_function_space():
    problem = Problem(CASE, separate=True)
    w, W = list(map(fem.Function, problem.parts)), ufl.MixedFunctionSpace(*problem.parts)
    tests = problem.named(ufl.TestFunctions(W))
    F = residual(CASE, problem.named(w), tests, problem.x, problem.constant)
    blocks = ufl.extract_blocks(F)

    def solved(given, kind, options):
        for part in w:
            part.x.array[:] = 0
        settings = {"petsc_options": options, "petsc_options_prefix": next(PREFIXES)}
        newton = petsc.NonlinearProblem(blocks, w, bcs=problem.bcs, kind=kind, **settings)
        (newton if given is None else petsc_mpet.configure(newton, given, w)).solve()
        assert newton.solver.reason > 0 and newton.solver.ksp.its <= 25
        return [part.x.array.copy() for part in w]

    right = solved(None, "mpi", MUMPS)
    assert largest_error(solved(F, "mpi", {}), right) < 1e-6
    assert largest_error(solved(blocks, "nest", {}), right) < 1e-6


def test_mistakes_with_a_residual_are_named():
    problem = Problem(CASE)
    solver, _, _, F, w = nonlinear(problem)
    for arguments, words in [
        ((F,), r"configure\(solver, F, w\)"),
        ((problem.a, w), "no trial function"),
        ((fem.form(F), w), "as written in UFL"),
        ((F, w.x), "as a Function"),
        ((F, [w, w]), "1 block.*2 Function"),
        ((F, fem.Function(problem.W)), "does not depend on w"),
    ]:
        with pytest.raises(MPETError, match=words):
            petsc_mpet.configure(solver, *arguments)


# Garbage collectors that run at different times


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_problems_in_a_reference_cycle_are_freed_on_all_ranks_together(collector, kind):
    problem = Problem(CASE)
    right = problem.linear(MUMPS).solve() if kind == "linear" else direct_newton(problem)

    def simulate_and_drop():
        if kind == "linear":
            prefix = {} if OLD else {"petsc_options_prefix": next(PREFIXES)}
            solver = petsc.LinearProblem(problem.a, problem.L, bcs=problem.bcs, **prefix)
            w = petsc_mpet.configure(solver, problem.a).solve()
        else:
            solver, solve, _, F, w = nonlinear(problem)
            petsc_mpet.configure(solver, F, w)
            solve()
        cycle = [solver]
        cycle.append(cycle)
        assert problem.error(w, right) < 1e-6

    for rank in 0, 1:
        simulate_and_drop()
        collector.run_on(rank)
    collector.run_on_all()
    simulate_and_drop()
    assert len(collector.pcs) == 1
