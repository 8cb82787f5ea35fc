"""Network pressures that are piecewise constant, discontinuous linear, or enriched Galerkin."""

import firedrake as fd
import pytest
from firedrake import avg, dot, dS, grad, jump
from helpers import checked_iterations, direct_solution, iterations, options
from models import biot

P1, P0 = fd.FiniteElement("CG", "triangle", 1), fd.FiniteElement("DG", "triangle", 0)
ELEMENTS = {"constant": P0, "linear": fd.FiniteElement("DG", "triangle", 1), "enriched": P1 + P0}


def two_soils(n, element, total, conductivities):
    """Return Biot's problem with an interior penalty, and a layer of another conductivity."""
    mesh = fd.UnitSquareMesh(n, n)
    x, y = fd.SpatialCoordinate(mesh)
    K = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    K.interpolate(fd.conditional(abs(y - 0.5) < 0.25, *map(fd.Constant, conductivities)))
    problem = biot(mesh, total, Q=fd.FunctionSpace(mesh, element), K=K)
    if element == P0:
        problem.a = problem.form(problem.trials, permeability=0)
    p, q, normal = problem.trials[-1], problem.tests[-1], fd.FacetNormal(mesh)
    penalty = 4 * fd.FacetArea(mesh) / fd.CellVolume(mesh)
    inside = avg(penalty) * dot(jump(p, normal), jump(q, normal))
    inside -= dot(avg(grad(p)), jump(q, normal)) + dot(avg(grad(q)), jump(p, normal))
    top = 2 * penalty * p * q - dot(grad(p), normal) * q - dot(grad(q), normal) * p
    problem.a += problem.values.dt * (inside / avg(1 / K) * dS + K * top * fd.ds(4))
    problem.bcs.pop()
    return problem


@pytest.mark.sweep("constant-False-two soils")
@pytest.mark.mpi("constant-False-two soils", "linear-False-two soils", "enriched-False-two soils")
@pytest.mark.parametrize("conductivities", [(1, 1), (1e-5, 1)], ids=["one soil", "two soils"])
@pytest.mark.parametrize(
    ("name", "total"),
    [("constant", False), ("constant", True), ("linear", False), ("enriched", False)],
)
def test_interior_penalty(name, total, conductivities):
    counts = []
    for n in 16, 48:
        problem = two_soils(n, ELEMENTS[name], total, conductivities)
        counts.append(iterations(problem.solver(options())))
        # The enriched basis contains the constant function twice, so the coefficients are not
        # unique, and only the functions can be compared.
        reference = direct_solution(problem, singular=name == "enriched")
        for found, right in zip(problem.solution.subfunctions, reference.subfunctions, strict=True):
            assert fd.norm(found - right) < 1e-6 * fd.norm(right)
    assert max(counts) <= 45 and counts[1] <= counts[0] + 8


@pytest.mark.slow
@pytest.mark.mpi("linear-True")
@pytest.mark.parametrize("total", [False, True])
@pytest.mark.parametrize("element", [P0, P1], ids=["constant", "linear"])
def test_an_undrained_step_without_diffusion(element, total):
    mesh = fd.UnitSquareMesh(16, 16)
    problem = biot(mesh, total, Q=fd.FunctionSpace(mesh, element))
    problem.a, problem.bcs = problem.form(problem.trials, permeability=0), problem.bcs[:1]
    assert checked_iterations(problem) <= 45
