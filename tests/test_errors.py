"""Invalid input raises an error whose last line names the cause, on every rank."""

import os
import shutil
import sys
import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from firedrake.petsc import PETSc
from helpers import MUMPS, ROOT, checked_iterations, field_error, options, refused, run
from models import spelled

from petsc_mpet import MPETPC, Parameters, gallery


@pytest.fixture(scope="module")
def problem():
    return spelled(mesh=fd.UnitSquareMesh(8, 8))


BAD_OPTIONS = [
    ({"conductivity": "1,2,3"}, ["pc_mpet_conductivity", "1,2,3", "give 1 or 2"]),
    ({"conductivity": "1,-2"}, ["pc_mpet_conductivity", "-2", "positive"]),
    ({"conductivity": "0,5"}, ["pc_mpet_conductivity", "decimal comma"]),
    ({"conductivity": "1,05"}, ["pc_mpet_conductivity", "decimal comma"]),
    ({"conductivity": "1.0,,2.0"}, ["pc_mpet_conductivity", "not a number"]),
    ({"conductivity": None}, ["pc_mpet_conductivity", "give a value"]),
    ({"conductivity": np.ones(65)}, ["pc_mpet_conductivity", "at most 64"]),
    ({"alpha": "0,5"}, ["pc_mpet_alpha", "decimal comma"]),
    ({"dt": "0,1"}, ["pc_mpet_dt", "decimal comma"]),
    ({"storage": "nan"}, ["pc_mpet_storage", "nan", "finite"]),
    ({"mu": "100%"}, ["pc_mpet_mu", "'100%' is not a number"]),
    ({"exchange": "0,1,2,0"}, ["pc_mpet_exchange", "symmetric"]),
    ({"exchange": "1,1,1,1"}, ["pc_mpet_exchange", "diagonal"]),
    ({"exchange": "1.0,2.0"}, ["pc_mpet_exchange", "2 networks"]),
    ({"youngs_modulus": 1, "poisson_ratio": 0.6}, ["pc_mpet_poisson_ratio", "0.6", "(-1, 0.5]"]),
    ({"youngs_modulus": 1}, ["pc_mpet_youngs_modulus", "without pc_mpet_poisson_ratio"]),
    ({"youngs_modulus": 1, "mu": 2}, ["pc_mpet_mu = 2", "pc_mpet_youngs_modulus = 1", "not both"]),
    ({"mu": 1, "lambda": -1}, ["pc_mpet_lambda = -1", "-2 mu / 3"]),
    ({"type": "triangle"}, ["pc_mpet_type", "triangle", "did you mean triangular"]),
    ({"conductivty": 1}, ["pc_mpet_conductivty", "Did you mean pc_mpet_conductivity"]),
    ({"lmbda": 1}, ["Did you mean pc_mpet_lambda"]),
    ({"tau": 1}, ["Did you mean pc_mpet_dt"]),
    ({"displacement_field": 7}, ["pc_mpet_displacement_field = 7", "0 to 3"]),
    ({"displacement_field": 1}, ["pc_mpet_displacement_field = 1", "2 components"]),
    ({"network_fields": "2,2"}, ["pc_mpet_network_fields", "twice"]),
    ({"network_fields": "2"}, ["pc_mpet_network_fields", "field 3"]),
    ({"network_fields": "1.5"}, ["pc_mpet_network_fields", "numbered"]),
]


@pytest.mark.mpi("{'conductivity': '1,2,3'}")
@pytest.mark.parametrize(("bad", "words"), BAD_OPTIONS, ids=[str(x)[:50] for x, _ in BAD_OPTIONS])
def test_bad_options(problem, bad, words):
    with refused(*words):
        problem.solver(options(pc_mpet=bad)).solve()


def test_parameters_are_checked_when_they_are_made():
    with refused("pc_mpet_storage", "-1"):
        Parameters(storage=[0, -1])


@pytest.mark.mpi
def test_a_coefficient_that_varies_cannot_be_stated(problem):
    with refused("pc_mpet_mu", "leave a coefficient that varies in space unset"):
        problem.solver(options(pc_mpet_mu=problem.solution.sub(1))).solve()


@pytest.mark.mpi
def test_an_appctx_of_the_wrong_type(problem):
    with refused("appctx", "dict", "Parameters"):
        problem.solver(options(), appctx={"mpet": {"mu": 1}}).solve()


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["minres", "cg"])
def test_triangular_under_a_symmetric_method(problem, method):
    with refused("triangular", method, "diagonal"):
        problem.solver(options(method, pc_mpet_type="triangular")).solve()
    solver = problem.solver(options(pc_mpet_type="triangular"))
    solver.snes.ksp.setType(method)
    with refused("triangular", method):
        solver.solve()
    solver.snes.ksp.setType("gmres")
    assert checked_iterations(problem, solver) <= 30


@pytest.mark.mpi
@pytest.mark.parametrize("part", ["KSP", "PC"])
def test_petsc_with_complex_scalars(problem, monkeypatch, part):
    solver = problem.solver(options())
    solver.solve()
    plugin = solver.snes.ksp if part == "KSP" else solver.snes.ksp.pc
    with monkeypatch.context() as patch, refused("complex128", "real"):
        patch.setattr(PETSc, "ScalarType", np.complex128)
        plugin.getPythonContext().setUp(plugin)


def test_without_a_compiler_the_remedy_is_named(tmp_path):
    ignore = shutil.ignore_patterns("*.so")
    shutil.copytree(ROOT / "petsc_mpet", tmp_path / "petsc_mpet", ignore=ignore)
    program = (
        "import petsc_mpet; from petsc4py import PETSc\n"
        "pc = PETSc.PC().createPython(petsc_mpet.MPETPC())\n"
        "pc.setOperators(PETSc.Mat().createConstantDiagonal(3, 1)); pc.setUp()"
    )
    with pytest.raises(AssertionError, match="Install GCC or Clang") as caught:
        run(sys.executable, "-c", program, cwd=tmp_path, env=os.environ | {"CC": "absent"})
    assert "a fault in" not in str(caught.value)


@pytest.mark.mpi
def test_a_reaction_that_makes_a_network_indefinite():
    Q = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    p, q = fd.TrialFunction(Q), fd.TestFunction(Q)
    equation = (inner(grad(p), grad(q)) - 20 * p * q) * dx == q * dx
    with refused("Not an MPET system", "not definite"):
        fd.solve(equation, fd.Function(Q), solver_parameters=options())
    found, right = fd.Function(Q), fd.Function(Q)
    fd.solve(equation, right, solver_parameters=MUMPS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fd.solve(equation, found, solver_parameters=options(pc_mpet_type="monolithic"))
    assert field_error(found, right) < 1e-6


@pytest.mark.slow
def test_too_many_networks():
    Q = fd.VectorFunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1, dim=65)
    p, q = fd.TrialFunction(Q), fd.TestFunction(Q)
    with refused("at most 64"):
        fd.solve(
            inner(grad(p[0]), grad(q[0])) * dx == q[0] * dx,
            fd.Function(Q),
            solver_parameters=options(),
        )


@pytest.mark.mpi
def test_a_matrix_without_fields():
    A = PETSc.Mat().createConstantDiagonal(10, 1.0)
    pc = PETSc.PC().createPython(MPETPC())
    pc.setOperators(A)
    with refused("set_fields"):
        pc.setUp()


@pytest.mark.mpi
@pytest.mark.parametrize("constant_jacobian", [False, True])
def test_the_solver_can_be_used_again_after_an_error(problem, constant_jacobian):
    dt = fd.Constant(-1)
    solver = problem.solver(options(pc_mpet_dt=dt), constant_jacobian=constant_jacobian)
    for _ in range(2):
        problem.solution.assign(3)
        dt.assign(-1)
        solver.invalidate_jacobian()
        with refused("pc_mpet_dt", "-1"):
            solver.solve()
        assert (problem.solution.sub(1).dat.data_ro == 3).all()
        dt.assign(problem.parameters.dt)
        assert checked_iterations(problem, solver) <= 30


@pytest.mark.mpi
def test_an_operator_with_nan():
    problem = gallery.square(4)
    solver = problem.solver(options(), appctx={})
    problem.parameters.mu.assign(np.nan)
    with pytest.raises((PETSc.Error, fd.ConvergenceError), match="NaN|NAN"):
        solver.solve()
    problem.parameters.mu.assign(1)
    assert checked_iterations(problem, solver) <= 30


@pytest.mark.mpi("cut short-network_1", "diverging-displacement")
@pytest.mark.parametrize(
    "block", ["displacement", "displacement_coarse", "total_pressure", "network_1"]
)
@pytest.mark.parametrize(
    "failing",
    [
        {"ksp_type": "cg", "ksp_max_it": 2, "ksp_rtol": 1e-14, "pc_type": "none"},
        {"ksp_type": "richardson", "ksp_richardson_scale": 1e6, "pc_type": "jacobi"},
    ],
    ids=["cut short", "diverging"],
)
def test_a_failing_inner_solver_ends_in_a_diverged_reason(problem, block, failing):
    solver = problem.solver(options(**{f"mpet_{block}": failing}))
    problem.solution.zero()
    with pytest.raises(fd.ConvergenceError):
        solver.solve()
    assert solver.snes.ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
