"""A solve is accurate wherever it is called from: a shell matrix, another PC, a monitor, a SNES.

The one exception is `preonly` inside the PC of an outer iteration. It applies the preconditioner
once, because the outer iteration corrects the result.
"""

import firedrake as fd
import pytest
from bare import CLAY, Bare
from firedrake import dx
from firedrake.petsc import PETSc
from helpers import (
    KSP_ALONE,
    MUMPS,
    applications,
    checked_iterations,
    direct_solution,
    field_error,
    norms,
    options,
)
from models import biot, clay_column, spelled
from viewing import Viewed

from petsc_mpet import gallery, solver_parameters

METHODS = ["ours", "preonly", "gmres"]


@pytest.fixture(scope="module")
def clay():
    return Bare(**CLAY)


class Inverse:
    """The context of a shell matrix or PC that solves with MPETPC, and records each error."""

    def __init__(self, bare, method):
        self.bare, self.ksp, self.errors = bare, bare.ksp(options(method)), []

    def mult(self, _, b, x):
        self.bare.solve(self.ksp, b).copy(x)
        self.errors.append(self.bare.error(x, self.bare.exact(b)))

    apply = mult


def outer_solve(method, matrix, b, pc=None):
    ksp = PETSc.KSP().create()
    ksp.setType(method)
    ksp.setOperators(matrix)
    ksp.setTolerances(max_it=2)
    ksp.pc.setType("python" if pc else "none")
    if pc:
        ksp.pc.setPythonContext(pc)
    ksp.solve(b, b.duplicate())


@pytest.mark.parametrize("method", METHODS)
def test_in_a_shell_matrix(clay, method):
    inverse = Inverse(clay, method)
    outer_solve("gmres", PETSc.Mat().createPython(clay.A.sizes, inverse).setUp(), clay.b)
    assert max(inverse.errors) < 1e-6


@pytest.mark.mpi("preonly-preonly", "preonly-fgmres")
@pytest.mark.parametrize("outer", ["preonly", "fgmres"])
@pytest.mark.parametrize("method", METHODS)
def test_in_a_shell_pc(clay, method, outer):
    inverse = Inverse(clay, method)
    outer_solve(outer, clay.A, clay.b, inverse)
    is_one_application = (method, outer) == ("preonly", "fgmres")
    assert (max(inverse.errors) < 1e-6) != is_one_application
    assert Viewed(inverse.ksp).keeps_promise != is_one_application


@pytest.mark.mpi
def test_in_firedrakes_assembled_pc_under_preonly():
    wrapper = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python"}
    wrapper |= {"pc_python_type": "firedrake.AssembledPC"}
    inner = {name: x for name, x in options().items() if name.startswith("pc_")}
    problem = clay_column()
    problem.solver(wrapper | {"assembled": inner}).solve()
    assert field_error(problem.solution, direct_solution(problem)) < 1e-6


SPLITS = {"pc_type": "fieldsplit", "pc_fieldsplit_0_fields": "0,1", "pc_fieldsplit_1_fields": "2"}


def test_in_a_split_under_gmres_preonly_is_one_application():
    chosen = SPLITS | {"ksp_type": "gmres", "fieldsplit_1_pc_type": "lu"}
    solver = gallery.cardiac(4).solver(chosen | {"fieldsplit_0": options("preonly")}, appctx={})
    used, count = applications(solver)
    assert used == count + 1 and Viewed(solver).keeps_promise is False


def test_in_an_exact_block_factorization_preonly_solves():
    exact = {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "full"}
    exact |= {"fieldsplit_1": {"ksp_type": "fgmres", "ksp_rtol": 1e-9, "pc_type": "lu"}}
    chosen = SPLITS | exact | {"ksp_type": "preonly", "fieldsplit_0": options("preonly")}
    problem = gallery.cardiac(4)
    problem.solver(chosen, appctx={}).solve()
    assert field_error(problem.solution, direct_solution(problem)) < 1e-6


def test_a_monitor_that_solves_with_the_ksp_of_a_snes():
    """The monitor's solve must be accurate relative to itself, not to the SNES's larger state."""
    problem, errors = biot(), []
    solver = problem.solver(solver_parameters() | {"snes_type": "newtonls"})
    bare = Bare(problem=problem)
    load = 1e-9 * (bare.A @ bare.b)

    def monitor(snes, step, norm):
        if step:
            snes.ksp.solve(load, x := load.duplicate())
            errors.append(bare.error(x, bare.exact(load)))

    solver.snes.setMonitor(monitor)
    solver.solve()
    assert max(errors) < 1e-6


def test_a_load_that_has_the_solution_as_its_old_state():
    """One network drains at once, so that its old state is far larger than its new one."""
    problem, found = spelled(conductivity=[1e8, 1e-6], storage=[1, 1], exchange=0.1), []
    w, tests = problem.solution, fd.TestFunctions(problem.space)
    old = -sum(p * q for p, q in zip(fd.split(w)[2:], tests[2:], strict=True)) * dx
    bcs = [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in problem.bcs]
    for chosen in solver_parameters(), MUMPS:
        fd.solve(problem.a == old, w.assign(1), bcs, solver_parameters=chosen)
        found.append(w.copy(deepcopy=True))
    assert field_error(*found) < 1e-6


def test_the_users_state_is_left_alone_however_far_off_it_is():
    problem, seen = biot(), set()
    problem.solution.assign(1e12)
    solver = problem.solver(solver_parameters())
    solver.snes.ksp.setMonitor(lambda *_: seen.add(tuple(norms(problem.solution))))
    solver.solve()
    assert len(seen) == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "newton",
    [{"snes_ksp_ew": None}, {"snes_type": "newtontr", "snes_tr_delta0": 1e7}],
    ids=["Eisenstat-Walker", "trust region"],
)
def test_nonlinear_solvers_that_change_the_ksps_tolerance_or_test(newton, method):
    problem = clay_column() if "snes_ksp_ew" in newton else biot()
    w = problem.solution
    chosen = options(method) | newton
    fd.solve(fd.action(problem.a, w) - problem.L == 0, w, problem.bcs, solver_parameters=chosen)
    assert field_error(w, direct_solution(problem)) < 1e-6


@pytest.mark.mpi("SI-ours")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("values", [{}, CLAY], ids=["units of one", "SI"])
def test_a_jacobian_by_finite_differences(values, method):
    bare, snes = Bare(**values), PETSc.SNES().create()
    snes.setFunction(lambda snes, x, F: bare.A.mult(x, F), bare.b.duplicate())
    snes.setJacobian(lambda snes, x, J, P: J.assemble(), bare.A.copy())
    bare.set_up(snes, snes.ksp, options(method, snes_mf_operator=None))
    snes.solve(bare.b, x := bare.b.duplicate())
    assert snes.reason > 0 and bare.error(x) < 1e-6


@pytest.mark.mpi
def test_mpetksp_selects_mpetpc_in_firedrake():
    problem = biot()
    for more in {}, {"mat_type": "nest"}:
        assert checked_iterations(problem, solver := problem.solver(KSP_ALONE | more)) <= 30
        assert Viewed(solver).form == "triangular"
    named = problem.solver(KSP_ALONE | {"pc": {"type": "lu", "factor_mat_solver_type": "mumps"}})
    assert checked_iterations(problem, named) <= 2 and named.snes.ksp.pc.getType() == "lu"
