"""The monolithic method on non-MPET systems, and as the fallback of a slow block factorization."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, div, dot, dx, grad, inner, sym
from helpers import NO_FACTORS, checked_iterations, direct_solution, iterations, options
from method.schur.test_directions import bedded
from models import biot, spelled
from viewing import Viewed

from petsc_mpet.gallery import Problem


def on_a_square(*elements, n=12):
    """Return a mixed function space on an n × n mesh of the unit square.

    Each element is (family, degree), or (family, degree, components) for a vector field.
    """
    mesh = fd.UnitSquareMesh(n, n)
    return fd.MixedFunctionSpace(
        [
            fd.VectorFunctionSpace(mesh, *x[:2], dim=x[2]) if x[2:] else fd.FunctionSpace(mesh, *x)
            for x in elements
        ]
    )


def loaded(W, integrand, held=(0,)):
    """Return a problem on the mixed space W, with a smooth load on every component.

    `integrand` maps the trial functions and then the test functions to the bilinear form's
    integrand. The fields numbered in `held` are zero on the left and bottom edges.
    """
    x = fd.SpatialCoordinate(W.mesh().unique())
    test = fd.TestFunction(W)
    load = sum(
        fd.sin(1 + k + 3 * x[0] + x[1]) * test[i] for k, i in enumerate(np.ndindex(test.ufl_shape))
    )
    a = integrand(*fd.TrialFunctions(W), *fd.TestFunctions(W)) * dx
    bcs = [fd.DirichletBC(W.sub(k), 0, (1, 3)) for k in held]
    return Problem(a, load * dx, fd.Function(W), fd.Function(W), None, bcs)


def elastic(u, v):
    """Linear elasticity with the Lamé parameters μ = 1 and λ = 3."""
    return 2 * inner(sym(grad(u)), grad(v)) + 3 * div(u) * div(v)


def flow(p, q):
    """The Laplacian of a pressure, which is Darcy flow with unit conductivity."""
    return dot(grad(p), grad(q))


def stokes(u, p, v, q):
    return inner(grad(u), grad(v)) + p * div(v) + q * div(u)


def darcy(u, p, v, q):
    """Darcy flow in mixed form, for a flux u and a pressure p."""
    return inner(u, v) + p * div(v) + q * div(u)


def heated(u, p, T, v, q, s):
    """Thermo-poroelasticity, for a displacement u, a pressure p and a temperature T."""
    return (
        elastic(u, v)
        - (p + T) * div(v)
        + div(u) * (q + s / 10)
        + T * s
        + (flow(p, q) + flow(T, s)) / 100
    )


def oscillating(u, p, w, r, v, q, y, s):
    """Damped time-harmonic Biot equations, in real parts (u, p) and imaginary parts (w, r)."""
    solids = (
        elastic(u, v)
        + elastic(w, y)
        + (elastic(u, y) - elastic(w, v)) / 10
        - 30 * (dot(u, v) + dot(w, y))
    )
    return (
        solids - p * div(v) - r * div(y) + (flow(p, q) + flow(r, s)) / 1e3 + div(u) * s - div(w) * q
    )


def swapped(u, p, r, v, s, q):
    """MPET with two networks, in which each pressure's test function tests the other's balance."""
    exchange = (p - r) * (q - s)
    return (
        elastic(u, v)
        - (p + r) * div(v)
        + div(u) * (q + s)
        + flow(p, q) / 100
        + flow(r, s)
        + exchange
    )


def crossed(u, p, r, v, q, s):
    """Two networks: q tests the mass balance of r, and s tests the sum of both mass balances."""
    return (
        elastic(u, v)
        - (p + r) * div(v)
        + div(u) * (q + 2 * s)
        + flow(r, q)
        + flow(p / 100 + r, s)
        + flow(p, q) / 1e4
    )


def two_solids(u, w, p, v, y, q):
    """Two elastic solids u and w, tied together by stiff springs and loaded by one pressure p."""
    return (
        elastic(u, v)
        + elastic(w, y)
        + 1e4 * dot(u - w, v - y)
        - p * div(v + y)
        + div(u + w) * q
        + flow(p, q) / 1e3
    )


VECTOR, LINEAR = ("CG", 2, 2), ("CG", 1)
# Each system has its elements, its integrand, and the fields that have a Dirichlet condition.
SYSTEMS = {
    "Stokes": ([VECTOR, LINEAR], stokes, [0]),
    "cubic Stokes": ([("CG", 3, 2), ("CG", 2)], stokes, [0]),
    "nodal flux": ([VECTOR, LINEAR], darcy, [0]),
    "temperature": ([VECTOR, LINEAR, ("CG", 2)], heated, [0, 1, 2]),
    "harmonic": ([VECTOR, LINEAR] * 2, oscillating, [0, 1, 2, 3]),
    "swapped": ([VECTOR, LINEAR, LINEAR], swapped, [0, 1, 2]),
    "crossed": ([VECTOR, LINEAR, LINEAR], crossed, [0, 1, 2]),
    "two solids": ([VECTOR, ("CG", 3, 2), LINEAR], two_solids, [0, 1, 2]),
}


@pytest.mark.filterwarnings("error::petsc_mpet.MPETWarning")
@pytest.mark.mpi("harmonic", "temperature")
@pytest.mark.sweep("Stokes", "swapped")
@pytest.mark.parametrize("name", SYSTEMS)
def test_other_systems_with_a_vector_field_get_the_monolithic_cycle(name):
    elements, integrand, held = SYSTEMS[name]
    problem = loaded(on_a_square(*elements), integrand, held)
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 45
    assert Viewed(solver).why_monolithic and not Viewed(solver).is_factored_whole


@pytest.mark.mpi
@pytest.mark.filterwarnings("error::petsc_mpet.MPETWarning")
def test_a_small_system_without_a_vector_field_is_factored():
    problem = loaded(
        on_a_square(LINEAR, ("CG", 2)),
        lambda p, r, q, s: flow(p, q) + flow(r, s) + (p - r) * (q - s),
    )
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 3
    assert "different spaces" in Viewed(solver).why_monolithic and not Viewed(solver).levels


@pytest.mark.mpi
def test_pc_mpet_type_selects_the_monolithic_method_for_an_mpet_system():
    problem = spelled()
    solver = problem.solver(options(pc_mpet_type="monolithic"))
    assert checked_iterations(problem, solver) <= 20 and Viewed(solver).form == "monolithic"


def enclosed(n):
    """Return enclosed Stokes flow, its solution without a constant pressure, and its null space."""
    problem = loaded(W := on_a_square(VECTOR, LINEAR, n=n), stokes)
    problem.bcs = [fd.DirichletBC(W.sub(0), 0, "on_boundary")]
    problem.L = fd.SpatialCoordinate(W.mesh().unique())[0] ** 2 * fd.TestFunctions(W)[0][1] * dx
    pressures = fd.VectorSpaceBasis(constant=True, comm=W.comm)
    right = direct_solution(problem, singular=True)
    pressures.orthogonalize(right.sub(1))
    return problem, right, fd.MixedVectorSpaceBasis(W, [W.sub(0), pressures])


@pytest.mark.mpi
def test_enclosed_stokes_flow_with_a_constant_pressure_null_space():
    problem, right, null = enclosed(12)
    assert checked_iterations(problem, problem.solver(options(), nullspace=null), right) <= 25


def with_a_mean_pressure(n):
    """Return enclosed Stokes flow with a Real multiplier, and its exact discrete solution."""
    W = on_a_square(VECTOR, LINEAR, ("R", 0), n=n)
    (u, p, c), (v, q, d) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (stokes(u, p, v, q) + c * q + p * d) * dx
    x, y = fd.SpatialCoordinate(W.mesh().unique())
    right, bcs = fd.Function(W), [fd.DirichletBC(W.sub(0), 0, "on_boundary")]
    right.sub(0).interpolate(fd.as_vector([1, 2]) * x * (1 - x) * y * (1 - y))
    right.sub(1).interpolate(x * y)
    right.sub(2).assign(0.3)
    return Problem(a, fd.action(a, right), fd.Function(W), fd.Function(W), None, bcs), right


@pytest.mark.slow
@pytest.mark.mpi("nest")
@pytest.mark.parametrize("mat_type", ["nest", "matfree"])
def test_enclosed_stokes_flow_with_a_real_multiplier_for_the_mean_pressure(mat_type):
    problem, right = with_a_mean_pressure(12)
    assert checked_iterations(problem, options(mat_type=mat_type), right) <= 25


def with_two_loads():
    """Return a magma problem: the fluid and compaction pressures both load a very viscous solid."""

    def magma(u, p, c, v, q, d):
        x, y = fd.SpatialCoordinate(W.mesh().unique())
        melt = Constant(1e-3) + (1 + fd.sin(7 * x + 9 * y)) / 7
        shear = fd.exp(-25 * melt) * (inner(sym(grad(u)), grad(v)) - div(u) * div(v) / 3)
        return (
            shear - (p + c) * div(v) - div(u) * (q + d) - melt**2 * flow(p, q) - 30 * melt * c * d
        )

    return loaded(W := on_a_square(VECTOR, LINEAR, LINEAR, n=32), magma)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.filterwarnings("error::petsc_mpet.MPETWarning")
@pytest.mark.parametrize("more", [{}, NO_FACTORS], ids=["defaults", "no factors"])
def test_a_solve_that_would_exceed_ksp_max_it_falls_back_to_the_monolithic_cycle(more):
    problem = with_two_loads()  # The block factorization needs 65 iterations.
    solver = problem.solver(options(ksp_max_it=50) | more)
    assert checked_iterations(problem, solver) <= 45
    assert "the block factorization would take" in Viewed(solver).why_monolithic
    assert iterations(solver) <= 20


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This solve took")
def test_no_fallback_to_a_monolithic_cycle_that_would_be_slower():
    # The monolithic cycle's Gauss–Seidel smoother fails on this strongly anisotropic solid.
    problem = bedded(48)(1000, 30)
    solver = problem.solver(options(ksp_max_it=10_000))
    assert checked_iterations(problem, solver) > 60 and Viewed(solver).form == "triangular"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::petsc_mpet.MPETWarning")
def test_no_fallback_from_a_block_solver_that_the_user_has_chosen():
    problem = with_two_loads()
    solver = problem.solver(options(ksp_max_it=2000, mpet_network_pc_type="hypre"))
    assert checked_iterations(problem, solver) > 45 and Viewed(solver).form == "triangular"


@pytest.mark.slow
def test_the_monolithic_cycle_does_not_lock_for_a_nearly_incompressible_solid():
    assert checked_iterations(biot(lmbda=1e6), options(pc_mpet_type="monolithic")) <= 20


@pytest.mark.mpi
@pytest.mark.filterwarnings("error")
def test_waves_too_short_for_multigrid_are_solved_by_a_complete_factorization():
    def waves(u, p, v, q):
        return stokes(u, p, v, q) - 3e3 * dot(u, v)

    problem = loaded(on_a_square(VECTOR, LINEAR, n=32), waves)
    solver = problem.solver(options())
    assert checked_iterations(problem, solver) <= 45 and Viewed(solver).is_factored_whole


@pytest.mark.sweep("True")
@pytest.mark.parametrize("coarsened", [True, False])
@pytest.mark.filterwarnings("ignore")
def test_a_source_in_a_sealed_rigid_container_raises_a_convergence_error(coarsened):
    mesh = fd.UnitSquareMesh(16, 16)
    problem = biot(mesh, V=fd.VectorFunctionSpace(mesh, "CG", 1 + coarsened), storage=0)
    problem.bcs = [fd.DirichletBC(problem.space.sub(0), 0, "on_boundary")]
    with pytest.raises(fd.ConvergenceError):
        problem.solver(options(pc_mpet_type="monolithic")).solve()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::petsc_mpet.MPETWarning")
def test_the_rows_of_a_stress_in_hdiv_are_not_mistaken_for_darcy_fluxes():
    mesh = fd.UnitSquareMesh(8, 8)
    Z, Q = fd.FunctionSpace(mesh, "BDM", 1), fd.FunctionSpace(mesh, "DG", 0)
    W = fd.MixedFunctionSpace([Z, Z, fd.VectorFunctionSpace(mesh, "DG", 0), Q])
    (*rows, u, turn), (*others, v, spin) = fd.TrialFunctions(W), fd.TestFunctions(W)
    S, T = (fd.as_tensor([[*row] for row in x]) for x in (rows, others))
    a = inner(S, T) - fd.tr(S) * fd.tr(T) / 4 + inner(u, div(T)) + inner(v, div(S))
    a += turn * (T[0, 1] - T[1, 0]) + spin * (S[0, 1] - S[1, 0])
    L = fd.SpatialCoordinate(mesh)[0] * v[1] * fd.dx
    problem = Problem(a * fd.dx, L, fd.Function(W), fd.Function(W), None)
    assert checked_iterations(problem, solver := problem.solver(options())) <= 45
    assert "not one flux for each pressure" in Viewed(solver).why_monolithic
