"""The monolithic method with aggregation multigrid for its degree-1 system.

The tests set `pc_mpet_max_factor_size` to 0, so that a small mesh gets the solvers of a large one.
"""

import firedrake as fd
import pytest
from channels import ORDER_ONE, channel
from firedrake import Constant, div, dot, dx, grad, inner, sym
from helpers import NO_FACTORS, checked_iterations, checked_transposed_iterations, options
from method.monolithic.test_other_systems import (
    LINEAR,
    SYSTEMS,
    VECTOR,
    elastic,
    enclosed,
    flow,
    loaded,
    on_a_square,
    with_a_mean_pressure,
)
from viewing import Viewed

from petsc_mpet import gallery
from petsc_mpet.gallery import Problem

pytestmark = pytest.mark.filterwarnings("error::petsc_mpet.MPETWarning")
MULTIGRID = options(pc_mpet_type="monolithic") | NO_FACTORS


def multigrid_iterations(problem, reference=None, parameters=MULTIGRID, **keywords):
    """Return the iteration count, after checking the solution against a reference.

    Also check that multigrid has several levels, and that only a small coarsest level is factored.
    """
    solver = problem.solver(parameters, **keywords)
    count, seen = checked_iterations(problem, solver, reference), Viewed(solver)
    assert len(seen.levels) > 1 and seen.levels[-1] <= 2000 and not seen.is_factored_whole
    return count


def equal_order(u, p, v, q):
    """Biot's equations without storage, for a displacement u and a pressure p of equal degree."""
    return elastic(u, v) - p * div(v) + div(u) * q + flow(p, q) / 1e3


def two_spaces(p, r, q, s):
    """Two diffusion equations coupled by strong exchange, for p and r in different spaces."""
    return flow(p, q) + flow(r, s) / 1e4 + 1e3 * (p - r) * (q - s)


def with_a_flux(u, z, p, v, t, q):
    """Biot's equations in three fields: displacement u, Darcy flux z and pressure p."""
    return elastic(u, v) - p * div(v + t) + 1e2 * dot(z, t) + (div(u + z) + p / 1e6) * q


def porosity(u, p, c, v, q, k):
    """Biot's equations with a porosity c = div u, whose test function k tests the flow equation."""
    return elastic(u, v) - p * div(v) + (div(u) - c) * q + flow(p, k) / 1e3 + p * k / 1e3


def swelling(u, m, c, v, q, d):
    """A swelling solid, whose chemical potential m is a multiplier for the concentration c."""
    mean = 5 * (div(u) - c / 2)
    return elastic(u, v) + mean * div(v) + c * q + flow(m, q) / 1e4 + (m - c + mean / 2) * d


LINEAR_VECTOR = ("CG", 1, 2)
MORE_SYSTEMS = SYSTEMS | {
    "linear displacement": ([LINEAR_VECTOR, LINEAR], equal_order, [0, 1]),
    "no vector field": ([LINEAR, ("CG", 2)], two_spaces, [0]),
    "flux": ([VECTOR, ("RT", 1), ("DG", 0)], with_a_flux, [0]),
    "porosity": ([VECTOR, LINEAR, LINEAR], porosity, [0]),
    "swelling": ([LINEAR_VECTOR, LINEAR, LINEAR], swelling, [0, 1]),
}


def system(name, n):
    """Return the problem with this name in `MORE_SYSTEMS`, on an n × n mesh of the unit square."""
    elements, integrand, held = MORE_SYSTEMS[name]
    return loaded(on_a_square(*elements, n=n), integrand, held)


@pytest.mark.mpi("harmonic", "flux", "porosity", "linear displacement")
@pytest.mark.sweep("flux", "porosity", "linear displacement")
@pytest.mark.parametrize("name", MORE_SYSTEMS)
def test_multigrid_solves_each_system(name):
    assert multigrid_iterations(system(name, 32)) <= 30


def test_the_order_of_the_equations_does_not_change_the_iterations():
    def in_order(u, a, b, c, v, q, r, s):
        biot = elastic(u, v) - a * div(v) + div(u) * q + flow(a, q) / 1e3
        return biot + b * r + c.dx(0) * s.dx(0) + flow(c, s) / 1e3

    def rotated(u, a, b, c, v, q, r, s):
        return in_order(u, a, b, c, v, r, s, q)

    W = on_a_square(VECTOR, LINEAR, LINEAR, LINEAR, n=32)
    usual, found = (multigrid_iterations(loaded(W, x, range(4))) for x in (in_order, rotated))
    assert found <= usual + 1


@pytest.mark.slow
@pytest.mark.mpi("flux")
@pytest.mark.parametrize("name", ["Stokes", "harmonic", "flux", "porosity", "temperature"])
def test_iterations_grow_little_with_sixteen_times_the_unknowns(name):
    coarse, fine = (multigrid_iterations(system(name, n)) for n in (28, 112))
    assert fine <= 1.5 * coarse


@pytest.mark.slow
@pytest.mark.mpi("brain")
@pytest.mark.three_ranks
@pytest.mark.parametrize("values", [{}, ORDER_ONE], ids=["brain", "order one"])
def test_iterations_grow_little_with_sixteen_times_the_unknowns_on_submeshes(values):
    coarse, fine = (multigrid_iterations(channel(n, **values)) for n in (28, 112))
    assert fine <= min(1.5 * coarse, 30)


@pytest.mark.slow
@pytest.mark.mpi
def test_multigrid_solves_the_idealized_head():
    assert multigrid_iterations(gallery.head(6)) <= 35


def test_a_chemical_potential_is_not_mistaken_for_a_pressure():
    problem = system("swelling", 32)
    assert multigrid_iterations(problem, parameters=options() | NO_FACTORS) <= 15


@pytest.mark.mpi
def test_elasticity_on_cells_of_high_aspect_ratio():
    mesh = fd.RectangleMesh(40, 20, 200, 1)
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    bcs = [fd.DirichletBC(V, 0, 3), fd.DirichletBC(V.sub(0), 0, (1, 2))]
    L = fd.sin(fd.SpatialCoordinate(mesh)[0] / 9) * v[1] * dx
    a = (inner(sym(grad(u)), grad(v)) + 30 * div(u) * div(v)) * dx
    problem = Problem(a, L, fd.Function(V), fd.Function(V), None, bcs)
    assert checked_iterations(problem, MULTIGRID) <= 20


@pytest.mark.slow
@pytest.mark.mpi("96")
@pytest.mark.parametrize("n", [24, 96])
def test_a_penalty_that_ties_a_flux_to_a_displacement(n):
    problem = system("flux", n)
    (u, z, _), (v, t, _) = fd.TrialFunctions(problem.space), fd.TestFunctions(problem.space)
    normal = fd.FacetNormal(problem.space.mesh().unique())
    problem.a += Constant(1e3 * n) * dot(u + z, normal) * dot(v + t, normal) * fd.ds(4)
    assert multigrid_iterations(problem) <= 30


@pytest.mark.mpi
def test_enclosed_stokes_flow_with_a_constant_pressure_null_space():
    problem, right, null = enclosed(32)
    assert multigrid_iterations(problem, right, nullspace=null) <= 25


@pytest.mark.slow
@pytest.mark.mpi
def test_enclosed_stokes_flow_with_a_real_multiplier_for_the_mean_pressure():
    problem, right = with_a_mean_pressure(32)
    assert multigrid_iterations(problem, right, MULTIGRID | {"mat_type": "nest"}) <= 20


@pytest.mark.mpi("porosity")
@pytest.mark.sweep("porosity")
@pytest.mark.parametrize("name", ["harmonic", "porosity", "flux"])
def test_solve_transpose_recovers_a_known_solution(name):
    problem = system(name, 32)
    A = fd.assemble(problem.a, bcs=problem.bcs, mat_type="aij")
    assert 0 < checked_transposed_iterations(problem, A, MULTIGRID) <= 35
