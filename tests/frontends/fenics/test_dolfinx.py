"""`set_form` and `set_fields` in DOLFINx, from release 0.5 to the present."""

import numpy as np
import pytest
import ufl
from cases import CASES, HYBRIDIZED, forms, residual
from checks import (
    COMM,
    MUMPS,
    OURS,
    PREFIXES,
    checked_iterations,
    configure,
    ksp_for,
    largest_error,
    solution,
)
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from viewing import Viewed

import petsc_mpet

CASE = CASES["total pressure"]
# Whether this is an old release, such as Debian's DOLFINx 0.5, which has another interface.
OLD = not hasattr(fem, "functionspace")
# All linear problems are kept alive. DOLFINx 0.5 uses a problem's memory address as its options
# prefix and never deletes the options, so a later problem at that address would inherit them.
KEPT = []
space_of = fem.FunctionSpace if OLD else fem.functionspace


def element(domain, name, family, degree):
    if OLD:
        make = ufl.VectorElement if name == "u" else ufl.FiniteElement
        return make(family, domain.ufl_cell(), degree)
    import basix.ufl

    shape = (domain.geometry.dim,) if name == "u" else None
    return basix.ufl.element(family.replace("CG", "P"), domain.basix_cell(), degree, shape=shape)


def mixed(elements):
    if OLD:
        return ufl.MixedElement(elements)
    import basix.ufl

    return basix.ufl.mixed_element(elements)


class Problem:
    """A case in DOLFINx, on one mixed element or, with `separate`, on a space for each field."""

    def __init__(self, case, separate=False):
        n, kind = (
            case.cells,
            mesh.CellType.quadrilateral if case.quadrilaterals else mesh.CellType.triangle,
        )
        cube = case.dimension == 3
        self.mesh = domain = (
            mesh.create_unit_cube(COMM, n, n, n)
            if cube
            else mesh.create_unit_square(COMM, n, n, kind)
        )
        self.case, self.x = case, ufl.SpatialCoordinate(domain)
        elements = [element(domain, *field) for field in case.fields]
        if separate:
            self.parts = [space_of(domain, x) for x in elements]
            functions = (map(kind, self.parts) for kind in (ufl.TrialFunction, ufl.TestFunction))
        else:
            self.W = space_of(domain, mixed(elements))
            self.parts = [self.W.sub(i) for i in range(len(elements))]
            functions = ufl.TrialFunctions(self.W), ufl.TestFunctions(self.W)
        self.trials, self.tests = map(self.named, functions)
        self.a, self.L = self.table() if separate else self.forms(self.trials, self.tests)
        held = [name for name in case.names if name in ("u", *case.drained)]
        self.bcs = [self.condition(name, separate) for name in held]

    def named(self, functions):
        return dict(zip(self.case.names, functions, strict=True))

    def constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def forms(self, trials, tests):
        return forms(self.case, trials, tests, self.x, self.constant)

    def table(self):
        """Return the table of bilinear forms and the list of loads, by differentiating a and L."""
        w, y = (self.named(map(fem.Function, self.parts)) for _ in range(2))
        a, L = self.forms(w, y)

        def part(form, function, argument):
            form = ufl.algorithms.expand_derivatives(ufl.derivative(form, function, argument))
            return None if form.empty() else form

        rows = [part(a, y[name], self.tests[name]) for name in y]
        loads = [part(L, y[name], self.tests[name]) for name in y]
        nothing = [self.constant(0) * ufl.inner(w[name], self.tests[name]) * ufl.dx for name in y]
        table = [[part(row, w[name], self.trials[name]) for name in w] for row in rows]
        return table, [load or zero for load, zero in zip(loads, nothing, strict=True)]

    def condition(self, name, separate):
        space, side = self.parts[self.case.names.index(name)], int(name != "u")
        value = fem.Function(space if separate else space.collapse()[0])
        value.x.array[:] = 0.1 * side
        spaces = space if separate else (space, value.function_space)
        dofs = fem.locate_dofs_geometrical(spaces, lambda x: np.isclose(x[0], side))
        return fem.dirichletbc(value, dofs, *[] if separate else [space])

    @property
    def rows(self):
        """Each field's local rows in the mixed element, in the order of its collapsed space."""
        owned = self.W.dofmap.index_map.size_local * self.W.dofmap.index_map_bs
        maps = [np.ravel(part.collapse()[1]) for part in self.parts]
        return [rows[rows < owned] for rows in maps]

    def linear(self, options):
        prefix = {} if OLD else {"petsc_options_prefix": next(PREFIXES)}
        KEPT.append(
            petsc.LinearProblem(self.a, self.L, bcs=self.bcs, petsc_options=options, **prefix)
        )
        return KEPT[-1]

    def system(self):
        direct = self.linear(MUMPS)
        direct.solve()
        return direct.A, direct.b

    def block_system(self, nest):
        a, L = fem.form(self.a), fem.form(self.L)
        if OLD:
            A = (petsc.assemble_matrix_nest if nest else petsc.assemble_matrix_block)(a, self.bcs)
            b = (petsc.create_vector_nest if nest else petsc.create_vector_block)(L)
        else:
            A = petsc.assemble_matrix(a, self.bcs, kind="nest" if nest else "mpi")
            b = petsc.create_vector(self.parts, kind="nest" if nest else "mpi")
        A.assemble()
        b.set(1e-3)
        return A, b

    def error(self, found, right):
        return largest_error(*([w.x.array[rows] for rows in self.rows] for w in (found, right)))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.three_ranks
def test_iteration_counts_match_those_in_firedrake(name):
    problem = Problem(CASES[name])
    linear = problem.linear(OURS)
    petsc_mpet.set_form(linear.solver.pc, problem.a)
    assert problem.error(linear.solve(), problem.linear(MUMPS).solve()) < 1e-6
    assert 0 < linear.solver.getIterationNumber() <= 1.2 * CASES[name].firedrake
    assert Viewed(linear.solver).has_degree_1_level == ("u" in problem.case.names)


@pytest.mark.three_ranks
def test_anisotropic_fluxes_are_hybridized():
    problem = Problem(HYBRIDIZED)
    linear = problem.linear(OURS)
    petsc_mpet.set_form(linear.solver.pc, problem.a)
    assert problem.error(linear.solve(), problem.linear(MUMPS).solve()) < 1e-6
    assert linear.solver.getIterationNumber() <= 20 and Viewed(linear.solver).is_hybridized


@pytest.mark.parametrize("nest", [False, True], ids=["block", "nest"])
@pytest.mark.parametrize("name", ["total pressure", "fluxes"])
@pytest.mark.three_ranks
def test_a_table_of_forms_describes_a_block_matrix(name, nest):
    problem = Problem(CASES[name], separate=True)
    (A, b), (flat, flat_b) = problem.block_system(nest), problem.block_system(False)
    ksp = ksp_for(A)
    petsc_mpet.set_form(ksp.pc, problem.a)
    x, right = solution(ksp, b), solution(ksp_for(flat, MUMPS), flat_b)
    ends = np.cumsum([V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in problem.parts])
    found = (
        [part.array_r for part in x.getNestSubVecs()] if nest else np.split(x.array_r, ends[:-1])
    )
    assert largest_error(found, np.split(right.array_r, ends[:-1])) < 1e-6
    assert ksp.getIterationNumber() <= 1.2 * CASES[name].firedrake


def test_newtons_method_matches_mumps():
    problem, found = Problem(CASE), []
    for options in MUMPS, OURS:
        w = fem.Function(problem.W)
        F = residual(CASE, problem.named(ufl.split(w)), problem.tests, problem.x, problem.constant)
        J = ufl.derivative(F, w)
        if OLD:
            from dolfinx.nls.petsc import NewtonSolver

            newton = NewtonSolver(COMM, petsc.NonlinearProblem(F, w, problem.bcs, J))
            ksp = configure(newton.krylov_solver, options)
        else:
            settings = {"petsc_options": options, "petsc_options_prefix": f"newton{len(found)}_"}
            newton = petsc.NonlinearProblem(F, w, bcs=problem.bcs, J=J, **settings)
            ksp = newton.solver.ksp
        petsc_mpet.set_form(ksp.pc, J)
        newton.solve(*[w] * OLD)
        found.append(w)
    assert 0 < ksp.getIterationNumber() <= 45
    assert problem.error(*found) < 1e-6


def test_options_still_apply_after_they_are_deleted():
    problem = Problem(CASE)
    A, b = problem.system()
    chosen = {"pc_mpet_type": "diagonal", "mpet_network_pc_type": "gamg", "pc_mpet_mu": 1}
    ksp = ksp_for(A, OURS | chosen | {"ksp_convergence_test": "default"})
    petsc_mpet.set_form(ksp.pc, problem.a)
    solution(ksp, b)
    viewed = Viewed(ksp)
    assert (viewed.form, viewed.parameter("mu"), viewed.keeps_promise) == ("diagonal", 1, False)
    assert "gamg" in viewed.pcs.values()
    assert not [name for name in PETSc.Options().getAll() if name.startswith(ksp.prefix)]


def test_index_sets_from_collapse_maps():
    problem = Problem(CASE)
    A, b = problem.system()
    first, ksp = A.getOwnershipRange()[0], ksp_for(A)
    u, p0, *p = (
        PETSc.IS().createGeneral((first + x).astype(PETSc.IntType), COMM) for x in problem.rows
    )
    u.setBlockSize(2)
    petsc_mpet.set_fields(ksp.pc, displacement=u, total_pressure=p0, networks=p)
    assert checked_iterations(ksp, b, problem.rows) <= 45


def test_a_compiled_form_is_refused():
    with pytest.raises(petsc_mpet.MPETError, match="as written in UFL"):
        petsc_mpet.set_form(PETSc.PC().create(COMM), fem.form(Problem(CASE).a))
