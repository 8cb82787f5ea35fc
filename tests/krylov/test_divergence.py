"""`ksp_divtol` ends a solve only if the iteration itself has made the residual grow."""

import firedrake as fd
import pytest
from dense import Dense, Reason
from firedrake import div, dx, grad, inner, sym
from helpers import direct_solution, field_error
from petsc4py import PETSc

from petsc_mpet import solver_parameters
from petsc_mpet.gallery import Problem

pytestmark = pytest.mark.mpi


def test_a_guess_from_the_history_that_raises_the_residual_is_not_divergence():
    dense = Dense(comm=PETSc.COMM_WORLD)
    b = dense.A @ dense.random()
    dense.solve(b, history=10)
    # The stored images BAd no longer belong to their corrections.
    dense.record.guess._corrections[: dense.record.guess.count] *= 1e6
    dense.record.unchanged = False
    b += dense.A @ dense.random()
    result = dense.solve(b, history=10, restart=2)
    assert result.reason == Reason.CONVERGED_RTOL and dense.errors(result.solution, b).max() < 1e-6


@pytest.mark.parametrize("restart", [1, 3, 100])
def test_a_sound_iteration_never_diverges_however_the_weights_change(restart):
    dense = Dense(comm=PETSc.COMM_WORLD)
    b = dense.A @ dense.smooth((1, 1e-6))
    result = dense.solve(b, restart=restart, divtol=1.01)
    assert result.reason == Reason.CONVERGED_RTOL and dense.errors(result.solution, b).max() < 1e-6


def test_a_residual_that_the_iteration_raises_is_divergence():
    dense = Dense(comm=PETSc.COMM_WORLD)
    linear = dense.apply

    def growing(pc, x, y):
        linear(pc, x, y)
        y.scale(1e3**dense.applications)

    dense.apply = growing
    result = dense.solve(dense.A @ dense.random(), restart=2)
    assert result.reason == Reason.DIVERGED_DTOL and "ksp_divtol" in result.failure


def test_a_reused_solver_after_a_layer_is_sealed():
    """Thermo-poroelasticity in SI units, where the history's guess raises one field's residual."""
    mesh = fd.UnitSquareMesh(8, 8)
    P1, P2 = (fd.FunctionSpace(mesh, "CG", degree) for degree in (1, 2))
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * P1 * P2
    (u, p, T), (v, q, r) = fd.TrialFunctions(W), fd.TestFunctions(W)
    K = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.1)
    a = 1e10 * (2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v))
    a -= (0.8 * p + 1e5 * T) * div(v)
    a += (0.8 * div(u) + 1e-10 * p) * q + K * inner(grad(p), grad(q))
    a += 2e6 * T * r + 2e5 * inner(grad(T), grad(r))
    L = -2e4 * v[1] + 1e-4 * q + 1e5 * r
    bcs = [fd.DirichletBC(W.sub(field), 0, side) for field, side in enumerate((3, 4, 4))]
    problem = Problem(a * dx, L * dx, fd.Function(W), fd.Function(W), None, bcs)
    solver = problem.solver(solver_parameters())
    solver.solve()
    is_sealed = fd.SpatialCoordinate(mesh)[1] > 0.75
    K.interpolate(fd.conditional(is_sealed, 1e-10, 0.1))
    solver.solve()
    assert solver.snes.ksp.its <= 40

    # At that contrast, rounding alone makes two accurate solutions differ by 1e-6. So the
    # comparison with MUMPS has a weaker seal, and starts from zero as MUMPS does. The previous
    # solution, which is a hundred times as large, must not leave its rounding in the new one.
    K.interpolate(fd.conditional(is_sealed, 1e-8, 0.1))
    problem.solution.zero()
    solver.solve()
    assert field_error(problem.solution, direct_solution(problem)) < 1e-6
