"""Matrices that no scaling of the rows makes symmetric, such as Jacobians of nonlinear models.

The preconditioner is then built for the nearest symmetric poroelastic system.
"""

import firedrake as fd
import pytest
from firedrake import Constant, div, dx, grad, inner
from helpers import checked_iterations, checked_newton_steps, options, refused
from models import Spelling, biot, spelled
from viewing import Viewed


def square(n):
    return fd.UnitSquareMesh(n, n)


def advection(n):
    problem = biot(square(n), total=True)
    problem.a += Constant(0.01) * problem.trials[2].dx(0) * problem.tests[2] * dx
    return problem


def temperature(n):
    """Return a problem with one-way coupling: a temperature expands the solid and the fluid."""
    mesh = square(n)
    problem = biot(mesh, extra=[fd.FunctionSpace(mesh, "CG", 1)])
    (v, q, s), T = problem.tests, problem.trials[2]
    problem.a += (T * s + inner(grad(T), grad(s)) / 10 - T * div(v) - T * q / 5) * dx
    problem.L += fd.SpatialCoordinate(mesh)[0] * s * dx
    return problem


def with_exchange(n, first, second):
    """Return a problem whose exchange coefficient differs between the two networks' equations."""
    problem = spelled(Spelling(), square(n), exchange=0)
    (_, _, p1, p2), (_, _, q1, q2) = (
        fd.TrialFunctions(problem.space),
        fd.TestFunctions(problem.space),
    )
    problem.a -= (p1 - p2) * (Constant(first) * q1 - Constant(second) * q2) * dx
    return problem


LINEAR = {
    "steady": lambda n: biot(square(n), rate=0),
    "steady, with a total pressure": lambda n: biot(square(n), total=True, rate=0),
    "steady, in SI": lambda n: biot(square(n), rate=0, mu=1e9, lmbda=1e9, K=1e-14, source=1e-8),
    "advection": advection,
    "temperature": temperature,
    "unequal exchange": lambda n: with_exchange(n, 1e-4, 1.2e-4),
    "unequal and strong exchange": lambda n: with_exchange(n, 1e3, 1.2e3),
    "one-way exchange": lambda n: with_exchange(n, 1e-3, 0),
}


@pytest.mark.sweep("steady", "advection")
@pytest.mark.mpi("advection", "temperature", "one-way exchange")
@pytest.mark.parametrize("name", LINEAR)
def test_linear_problems(name):
    coarse, fine = (checked_iterations(LINEAR[name](n)) for n in (12, 36))
    assert max(coarse, fine) <= 45 and fine <= coarse + 6


def permeability(total, law):
    """Return `total`, and the residual whose permeability has the factor `law(*unknowns)`."""

    def residual(problem):
        unknowns = fd.split(problem.solution)
        problem.bcs.append(fd.DirichletBC(problem.space.sub(1 + total), 0.3, 3))
        return problem.form(unknowns, law(*unknowns)) - problem.L

    return total, residual


def finite_strain(problem):
    (u, p), (v, q), c = fd.split(problem.solution), problem.tests, problem.values
    F = fd.Identity(2) + grad(u)
    J, inverse = fd.det(F), fd.inv(F)
    stress = c.mu * (F - inverse.T) + (c.lmbda * fd.ln(J) - c.alpha * p * J) * inverse.T
    flow = c.dt * c.K * J * inner(inverse.T * grad(p), inverse.T * grad(q))
    return (inner(stress, grad(v)) + c.alpha * (J - 1) * q + flow) * dx(degree=4) - problem.L


NONLINEAR = {
    "strain": permeability(False, lambda u, p: fd.exp(3 * div(u))),
    "pressure": permeability(True, lambda u, p0, p: fd.exp(3 * p + p0)),
    "finite strain": (False, finite_strain),
}


@pytest.mark.sweep("strain")
@pytest.mark.mpi("finite strain")
@pytest.mark.parametrize("name", NONLINEAR)
def test_newton(name):
    total, residual = NONLINEAR[name]
    counts = []
    for n in 12, 36:
        problem = biot(square(n), total, K=1, weight=0.3)
        counts.append(checked_newton_steps(problem, residual(problem)))
    assert max(counts) <= 45 and counts[1] <= counts[0] + 6


@pytest.mark.slow
def test_newton_reaches_a_residual_near_rounding():
    problem = biot(square(36), K=1, weight=0.3)
    assert checked_newton_steps(problem, finite_strain(problem), snes_rtol=1e-11) <= 45


@pytest.mark.slow
@pytest.mark.mpi("2")
@pytest.mark.parametrize("field", [0, 2])
def test_an_equation_on_the_boundary(field):
    problem = biot(square(24), total=True)
    trial, test, side = problem.trials[field], problem.tests[field], fd.ds(3 + field // 2)
    value = Constant([0.1, 0] if field == 0 else 0.1)
    equation = -inner(trial, test) * side == -inner(value, test) * side
    space = problem.space.sub(field)
    problem.bcs[field // 2] = fd.EquationBC(equation, problem.solution, 3 + field // 2, V=space)
    problem.solver({"ksp_type": "preonly", "pc_type": "lu"}).solve()
    reference, solver = problem.solution.copy(deepcopy=True), problem.solver(options())
    assert checked_iterations(problem, solver, reference) <= 45
    assert Viewed(solver).is_symmetrized


@pytest.mark.mpi
@pytest.mark.parametrize("skew", [0, 0.01])
def test_a_wrong_sign_is_refused(skew):
    problem = biot(square(8), rate=-1, storage=-1e-3)
    problem.a += Constant(skew) * problem.trials[1].dx(0) * problem.tests[1] * dx
    with refused("Not an MPET system", "sign"):
        problem.solver(options()).solve()
