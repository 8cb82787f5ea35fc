"""Global multipliers in a "Real" space, and the reduced matrices of a variational inequality."""

import firedrake as fd
import pytest
from firedrake import dx, inner
from helpers import checked_newton_steps, iterations, options, refused
from models import biot


def checked(problem, mat_type):
    """Return the iteration count, after comparing the solution with that of Firedrake's default.

    MUMPS cannot be the reference, because a matrix with Real fields cannot be assembled as AIJ.
    """
    fd.solve(problem.a == problem.L, problem.previous, problem.bcs)
    count = iterations(problem.solver(options(mat_type=mat_type)))
    pairs = zip(problem.solution.subfunctions, problem.previous.subfunctions, strict=True)
    for found, right in pairs:
        real = found.ufl_element().family() == "Real"
        assert fd.norm(found - right) < 1e-6 * (1 if real else fd.norm(right))
    return count


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("mat_type", ["matfree", "nest"])
@pytest.mark.parametrize("weight", [0, 1], ids=["balanced", "falling"])
def test_a_floating_body(mat_type, weight):
    for n in 12, 36:
        mesh = fd.UnitSquareMesh(n, n)
        problem = biot(mesh, extra=[fd.FunctionSpace(mesh, "R", 0)] * 3, weight=weight)
        motions = fd.as_vector([1, 0]), fd.as_vector([0, 1]), fd.perp(fd.SpatialCoordinate(mesh))
        for z, r, s in zip(motions, problem.trials[2:], problem.tests[2:], strict=True):
            problem.a += (r * inner(z, problem.tests[0]) + s * inner(z, problem.trials[0])) * dx
        problem.bcs.pop(0)
        assert checked(problem, mat_type) <= 45


@pytest.mark.mpi
def test_a_mean_pressure_in_a_sealed_and_clamped_body():
    mesh = fd.UnitSquareMesh(16, 16)
    problem = biot(mesh, extra=[fd.FunctionSpace(mesh, "R", 0)], storage=0)
    (_, p, r), (_, q, s) = problem.trials, problem.tests
    problem.a += (r * q + s * p) * dx
    problem.bcs = [fd.DirichletBC(problem.space.sub(0), 0, "on_boundary")]
    assert checked(problem, "matfree") <= 45


@pytest.mark.slow
def test_a_repeated_constraint_is_named():
    mesh = fd.UnitSquareMesh(16, 16)
    problem = biot(mesh, extra=[fd.FunctionSpace(mesh, "R", 0)] * 2)
    (_, p, *multipliers), (_, q, *tests) = problem.trials, problem.tests
    problem.a += (sum(multipliers) * q + sum(tests) * p) * dx
    with refused("Real fields are not independent"):
        problem.solver(options(mat_type="nest")).solve()


@pytest.mark.mpi
@pytest.mark.parametrize(("field", "bound"), [(1, 0.2), (0, 0.01)], ids=["pressure", "contact"])
def test_bounds_under_vinewtonrsls(field, bound):
    problem = biot(fd.UnitSquareMesh(12, 12))
    bounds = [fd.Function(problem.space).assign(value) for value in (-1e20, 1e20)]
    bounds[1].sub(field).assign(bound)
    residual = problem.form(fd.split(problem.solution)) - problem.L
    assert checked_newton_steps(problem, residual, bounds, snes_type="vinewtonrsls") <= 45
    assert (problem.solution.sub(field).dat.data_ro <= bound).all()
    with problem.solution.subfunctions[field].dat.vec_ro as values:
        assert values.max()[1] == bound
