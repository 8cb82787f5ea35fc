"""`set_form` and `set_fields` in legacy FEniCS."""

import warnings

import dolfin as df
import numpy as np
import pytest
from cases import CASES, HYBRIDIZED, P0, P1, P2, Case, U, forms, residual
from checks import COMM, MUMPS, OURS, checked_iterations, configure, ksp_for, largest_error
from petsc4py import PETSc
from viewing import Viewed

import petsc_mpet

CASE = CASES["total pressure"]
# On these small meshes, optimising a form's code takes longer than running it.
df.parameters["form_compiler"]["cpp_optimize_flags"] = "-O0"


class Problem:
    """A case in legacy FEniCS, on a mixed element to which the elements `more` are appended."""

    def __init__(self, case, more=(), **keywords):
        n, kind = case.cells, df.CellType.Type
        self.mesh = mesh = (
            df.UnitCubeMesh(n, n, n) if case.dimension == 3 else df.UnitSquareMesh(n, n)
        )
        if case.quadrilaterals:
            self.mesh = mesh = df.UnitSquareMesh.create(n, n, kind.quadrilateral)
        elements = [
            (df.VectorElement if name == "u" else df.FiniteElement)(family, mesh.ufl_cell(), degree)
            for name, family, degree in case.fields
        ]
        self.W = W = df.FunctionSpace(mesh, df.MixedElement([*elements, *more]), **keywords)
        self.case, self.x = case, df.SpatialCoordinate(mesh)
        self.trials, self.tests = map(self.named, (df.TrialFunctions(W), df.TestFunctions(W)))
        self.a, self.L = forms(case, self.trials, self.tests, self.x, df.Constant)
        self.bcs = [df.DirichletBC(self.sub(name), 0.1, "near(x[0], 1)") for name in case.drained]
        if "u" in case.names:
            self.bcs.append(df.DirichletBC(self.sub("u"), [0] * case.dimension, "near(x[0], 0)"))

    def named(self, functions):
        return dict(zip([*self.case.names, "more"], functions, strict=False))

    def sub(self, name):
        return self.W.sub(self.case.names.index(name))

    @property
    def rows(self):
        first = self.W.dofmap().ownership_range()[0]
        return [np.array(space.dofmap().dofs(), int) - first for space in self.W.split()]

    def system(self, symmetric=True):
        if symmetric:
            A, b = df.assemble_system(self.a, self.L, self.bcs)
        else:
            A, b = df.assemble(self.a), df.assemble(self.L)
            for bc in self.bcs:
                bc.apply(A, b)
        return df.as_backend_type(A).mat(), df.as_backend_type(b).vec()

    def iterations(self, symmetric=True, options=OURS):
        A, b = self.system(symmetric)
        self.ksp = ksp_for(A, options)
        petsc_mpet.set_form(self.ksp.pc, self.a)
        return checked_iterations(self.ksp, b, self.rows)

    def error(self, found, right):
        return largest_error(
            *([w.vector().get_local()[x] for x in self.rows] for w in (found, right))
        )


@pytest.mark.parametrize(
    "symmetric",
    [True, pytest.param(False, marks=pytest.mark.three_ranks)],
    ids=["symmetric", "by rows"],
)
@pytest.mark.parametrize("name", CASES)
def test_iteration_counts_match_those_in_firedrake(name, symmetric):
    problem = Problem(CASES[name])
    assert problem.iterations(symmetric) <= 1.2 * CASES[name].firedrake
    assert Viewed(problem.ksp).has_degree_1_level == ("u" in problem.case.names)


@pytest.mark.three_ranks
def test_anisotropic_fluxes_are_hybridized():
    problem = Problem(HYBRIDIZED)
    assert problem.iterations(True) <= 20 and Viewed(problem.ksp).is_hybridized


@pytest.mark.three_ranks
def test_with_ghost_cells():
    df.parameters["ghost_mode"] = "shared_facet"
    problem = Problem(CASE)
    df.parameters["ghost_mode"] = "none"
    assert problem.iterations() <= 1.2 * CASE.firedrake


def test_a_krylov_solver_reuses_its_earlier_solutions():
    problem, solver = Problem(CASE), df.PETScKrylovSolver()
    A, b = df.assemble_system(problem.a, problem.L, problem.bcs)
    solver.set_operator(A)
    petsc_mpet.set_form(configure(solver.ksp(), OURS).pc, problem.a)
    found, right = df.Function(problem.W), df.Function(problem.W)
    df.solve(A, right.vector(), b, "mumps")
    counts = [solver.solve(found.vector(), b) for _ in range(5)]
    assert problem.error(found, right) < 1e-6
    assert counts[0] <= 1.2 * CASE.firedrake and counts[-1] <= 2


class Nonlinear(df.NonlinearProblem):
    def __init__(self, F, J, bcs):
        super().__init__()
        self.assembler = df.SystemAssembler(J, F, bcs)

    def F(self, b, x):
        self.assembler.assemble(b, x)

    def J(self, A, x):
        self.assembler.assemble(A)


@pytest.mark.parametrize("snes", [False, True], ids=["NewtonSolver", "PETScSNESSolver"])
def test_newtons_method_matches_mumps(snes):
    problem, found = Problem(CASE), []
    for options in MUMPS, OURS:
        w = df.Function(problem.W)
        F = residual(CASE, problem.named(df.split(w)), problem.tests, problem.x, df.Constant)
        J, linear = df.derivative(F, w), df.PETScKrylovSolver()
        if snes:
            newton = df.PETScSNESSolver()
            ksp = configure(newton.snes(), options).ksp
        else:
            newton = df.NewtonSolver(COMM, linear, df.PETScFactory.instance())
            ksp = configure(linear.ksp(), options)
        petsc_mpet.set_form(ksp.pc, J)
        newton.solve(Nonlinear(F, J, problem.bcs), w.vector())
        found.append(w)
    assert ksp.pc.getType() == "python" and 0 < ksp.getIterationNumber() <= 45
    assert problem.error(*found) < 1e-6


@pytest.mark.three_ranks
def test_a_floating_body_with_real_multipliers():
    problem = Problem(CASE, [df.VectorElement("R", "triangle", 0, dim=3)])
    motions = df.as_matrix([[1, 0], [0, 1], [-problem.x[1], problem.x[0]]])
    for r, v in (problem.trials, problem.tests), (problem.tests, problem.trials):
        problem.a += df.dot(r["more"], motions * v["u"]) * df.dx
    problem.L += (
        problem.tests["u"][0] * df.dx
        + df.dot(df.Constant((0, 0, 1)), motions * problem.tests["u"]) * df.dx
    )
    problem.bcs.pop()
    assert problem.iterations() <= 45


def test_moduli_by_subdomain_and_expression():
    problem = Problem(CASE)
    parts = df.MeshFunction("size_t", problem.mesh, 2, 0)
    df.CompiledSubDomain("x[1] < 0.501").mark(parts, 1)
    u, v = problem.trials["u"], problem.tests["u"]
    mu = df.Expression("1e4 * (1 + x[0])", degree=1)
    problem.a += mu * df.inner(df.sym(df.grad(u)), df.grad(v)) * df.dx(1, subdomain_data=parts)
    assert problem.iterations() <= 45


class Periodic(df.SubDomain):
    def inside(self, x, on_boundary):
        return df.near(x[1], 0)

    def map(self, x, y):
        y[:] = x[0], x[1] - 1


@pytest.mark.three_ranks
def test_a_periodic_space():
    assert Problem(CASE, constrained_domain=Periodic()).iterations() <= 30


def test_a_displacement_with_bubbles():
    problem = Problem(Case((U, P1), 0))
    linear = df.FiniteElement("CG", "triangle", 1)
    mini = df.VectorElement(linear + df.FiniteElement("B", "triangle", 3))
    problem.W = W = df.FunctionSpace(problem.mesh, df.MixedElement([mini, linear]))
    trials, tests = map(problem.named, (df.TrialFunctions(W), df.TestFunctions(W)))
    problem.a, problem.L = forms(problem.case, trials, tests, problem.x, df.Constant)
    problem.a += 1e3 * df.dot(trials["u"], tests["u"]) * df.ds
    problem.bcs = []
    assert problem.iterations() <= 30
    assert Viewed(problem.ksp).has_degree_1_level


@pytest.mark.parametrize("by_component", [False, True])
@pytest.mark.parametrize("name", ["total pressure", "another order, in 3D"])
def test_index_sets_straight_from_the_dofmaps(name, by_component):
    problem = Problem(CASES[name])
    A, b = problem.system()

    def listed(space):
        return PETSc.IS().createGeneral(space.dofmap().dofs(), COMM)

    ksp, (u, p0, *p) = ksp_for(A), map(problem.sub, ("u", "p0", "p1", "p2"))
    solid = list(map(listed, u.split())) if by_component else listed(u)
    petsc_mpet.set_fields(
        ksp.pc, displacement=solid, total_pressure=listed(p0), networks=list(map(listed, p))
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        count = checked_iterations(ksp, b, problem.rows)
    if COMM.bcast(any("does not go node by node" in str(x.message) for x in caught)):
        # A single index set cannot identify the components of a node that several ranks share.
        assert COMM.size > 1 and not by_component
    else:
        assert count <= 45
    assert Viewed(ksp).networks == "congruence"


def test_what_is_not_a_bilinear_form_is_refused():
    problem, pc = Problem(CASE), PETSc.PC().create(COMM)
    for mistake, words in [
        (problem.L, "a test and a trial function"),
        (df.assemble(problem.a), "as written in UFL"),
        ([problem.a, problem.a], "square"),
    ]:
        with pytest.raises(petsc_mpet.MPETError, match=words):
            petsc_mpet.set_form(pc, mistake)
    with pytest.raises(petsc_mpet.MPETError, match="petsc4py PC"):
        petsc_mpet.set_form(df.PETScKrylovSolver(), problem.a)


def test_the_form_of_another_matrix_is_refused():
    ksp = ksp_for(Problem(Case((U, P0, P1, P2), 0, cells=4)).system()[0])
    petsc_mpet.set_form(ksp.pc, Problem(CASE).a)
    with pytest.raises((PETSc.Error, petsc_mpet.MPETError), match="this very matrix"):
        ksp.setUp()
