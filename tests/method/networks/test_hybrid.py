"""Darcy fluxes whose mass matrix is far from its diagonal, so that the set-up hybridizes them.

The options `NO_FACTORS` forbid complete factorizations, as a large mesh would.
"""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, div, dx, inner
from helpers import NO_FACTORS, checked_iterations, checked_newton_steps, options
from method.condensation.test_fluxes import ORDER, darcy, square
from rocks import Rock
from viewing import Viewed

from petsc_mpet import MPETWarning, set_fields
from petsc_mpet.gallery import Problem


def bedding(size, d=2):
    """Return a conductivity of `size` along a slanted plane, and a thousandth of that across it."""
    normal = np.array([0.6, 0.8] if d == 2 else [0.48, 0.6, 0.64])
    return Constant(size * (np.eye(d) - 0.999 * np.outer(normal, normal)))


def hybridized_iterations(problem, method="ours"):
    solver = problem.solver(options(method) | NO_FACTORS)
    count = checked_iterations(problem, solver)
    assert Viewed(solver).is_hybridized
    return count


def layered(mesh=None, **changes):
    """Return the two-network problem with fluxes, with both conductivities anisotropic."""
    mesh = mesh or square(16)
    d = len(fd.SpatialCoordinate(mesh))
    return darcy(mesh, **dict(K1=bedding(1, d), K2=bedding(1e-3, d), storage=1e-3) | changes)


@pytest.mark.sweep("('RT', 1)")
@pytest.mark.mpi("('RT', 1)", "('BDM', 2)")
@pytest.mark.parametrize("flux", [("RT", 1), ("RT", 2), ("BDM", 1), ("BDM", 2)], ids=str)
def test_two_networks(flux):
    for exchange in 1e-6, 1e3:
        assert hybridized_iterations(layered(flux=flux, exchange=exchange)) <= 45


@pytest.mark.slow
@pytest.mark.mpi
def test_any_order_sign_and_scaling_with_a_total_pressure():
    order, rows = ("p2", "z1", "u", "p1", "p0", "z2"), (-1e-3, 7, -1e4, -1, 1e6)
    assert hybridized_iterations(layered(order=order, rows=rows)) <= 45


@pytest.mark.slow
@pytest.mark.mpi
def test_no_flow_boundaries_that_differ():
    assert hybridized_iterations(layered(sealed=((1, 2, 3), (2, 4)), storage=0)) <= 45


@pytest.mark.slow
@pytest.mark.parametrize("cells", ["tetrahedra", "hexahedra"])
def test_in_3d(cells):
    mesh, flux = fd.UnitCubeMesh(5, 5, 5), ("RT", 1)
    if cells == "hexahedra":
        mesh, flux = fd.ExtrudedMesh(square(6, quadrilateral=True), 6), ("NCF", 1)
    assert hybridized_iterations(layered(mesh, order=ORDER[1:], flux=flux)) <= 45


@pytest.mark.mpi
def test_minres():
    assert hybridized_iterations(layered(), "minres") <= 100


@pytest.mark.slow
@pytest.mark.mpi
def test_a_leaky_boundary_in_a_restricted_space():
    mesh = square(24)
    V = fd.RestrictedFunctionSpace(fd.FunctionSpace(mesh, "RT", 1), [3])
    W, normal = V * fd.FunctionSpace(mesh, "DG", 0), fd.FacetNormal(mesh)
    (z, p), (y, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (inner(fd.inv(bedding(1)) * z, y) - p * div(y) - div(z) * q) * dx
    a += 50 * inner(z, normal) * inner(y, normal) * fd.ds(1)
    bcs = [fd.DirichletBC(W.sub(0), 0, 3)]
    assert (
        hybridized_iterations(Problem(a, q * dx, fd.Function(W), fd.Function(W), None, bcs)) <= 20
    )


@pytest.mark.slow
def test_newton_steps_with_a_forchheimer_term():
    problem = layered(order=ORDER[1:])
    z, y = fd.split(problem.solution)[0], problem.tests["z1"]
    residual = fd.action(problem.a, problem.solution) - problem.L + inner(z, z) * inner(z, y) * dx
    assert checked_newton_steps(problem, residual, **NO_FACTORS) <= 20


def test_without_a_form_the_block_is_factored_or_else_a_warning_says_it_is_slow():
    problem = Rock("triangles", 12, ("RT", 1), solid=False).reshape(aspect=300)

    def solver_with(more):
        solver = problem.solver(options(ksp_max_it=2000) | more)
        p, z = problem.space.dof_dset.field_ises
        set_fields(solver.snes.ksp.pc, networks=[p], fluxes=[z])
        return solver

    assert checked_iterations(problem, solver := solver_with({})) <= 45
    assert Viewed(solver).has_factored_networks
    with pytest.warns(MPETWarning, match="networks' block"):
        checked_iterations(problem, solver_with(NO_FACTORS))
