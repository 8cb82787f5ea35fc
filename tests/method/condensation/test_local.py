"""Local fields: extra unknowns whose own block is a mass matrix, such as strains and porosities.

Each model below takes the coefficients c, the displacement u, the pressure p and its local fields.
It returns the isotropic part of the stress, the fluid content, and the expressions whose vanishing
defines the local fields.
"""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, div, dx, grad, inner, sym
from helpers import assign, checked_iterations, dense, iterations, options, refused
from viewing import Viewed

from petsc_mpet.gallery import Problem

LINEAR, CONSTANT = ("CG", 1), ("DG", 0)


def strain(c, u, p, e):
    """The volumetric strain e is an unknown, as in PyLith."""
    return c.lmbda * e - c.alpha * p, c.alpha * e, [div(u) - e]


def strain_in_the_solid_alone(c, u, p, e):
    return c.lmbda * e - c.alpha * p, c.alpha * div(u), [div(u) - e]


def porosity(c, u, p, phi):
    return c.lmbda * div(u) - c.alpha * p, phi, [c.alpha * div(u) + c.storage * p - phi]


def total_pressure_and_dilation(c, u, p, p0):
    return p0, c.alpha * div(u), [div(u) - (p0 + c.alpha * p) / c.lmbda]


def total_pressure_and_porosity(c, u, p, p0, phi):
    dilation = (p0 + c.alpha * p) / c.lmbda
    return p0, phi, [div(u) - dilation, c.alpha * dilation + c.storage * p - phi]


def rates(c, u, p, e, e_t, p_t):
    content = c.dt * (c.alpha * e_t + c.storage * p_t)
    return c.lmbda * e - c.alpha * p, content, [div(u) - e, e / c.dt - e_t, p / c.dt - p_t]


MODELS = {
    "strain": (strain, [LINEAR]),
    "strain by cell": (strain, [CONSTANT]),
    "strain in the solid alone": (strain_in_the_solid_alone, [LINEAR]),
    "porosity": (porosity, [LINEAR]),
    "porosity by cell": (porosity, [CONSTANT]),
    "discontinuous porosity": (porosity, [("DG", 1)]),
    "total pressure, and div u in the fluid": (total_pressure_and_dilation, [LINEAR]),
    "total pressure and porosity": (total_pressure_and_porosity, [LINEAR, LINEAR]),
    "rates": (rates, [LINEAR] * 3),
}


def sandstone(name, n=12, flux=False, velocity=False, **changes):
    """Return the problem for (u, p, local fields…) with the model `MODELS[name]`, in SI units.

    The fluid's equation is divided by the time step. `flux` adds the Darcy flux as an unknown, and
    `velocity` adds the solid's velocity.
    """
    (laws, elements), mesh = MODELS[name], fd.SquareMesh(n, n, 1000)
    V, x = fd.VectorFunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    spaces = [fd.FunctionSpace(mesh, *x) for x in (CONSTANT if flux else LINEAR, *elements)]
    W = fd.MixedFunctionSpace(
        [V, *spaces] + [fd.FunctionSpace(mesh, "RT", 1)] * flux + [V] * velocity
    )
    values = dict(mu=6e9, lmbda=4e9, alpha=0.8, storage=1e-12, K=1e-13, dt=1e3) | changes
    c = SimpleNamespace(**{k: x(mesh) if callable(x) else Constant(x) for k, x in values.items()})
    (u, p, *local), (v, q, *tests) = fd.TrialFunctions(W), fd.TestFunctions(W)
    pressure, content, definitions = laws(c, u, p, *local[: len(elements)])
    a = 2 * c.mu * inner(sym(grad(u)), sym(grad(v))) + pressure * div(v) - content / c.dt * q
    a += sum(definition * test for definition, test in zip(definitions, tests, strict=False))
    bcs = [fd.DirichletBC(W.sub(0), 0, 3)]
    if flux:
        a += inner(local[-1], tests[-1]) / c.K - p * div(tests[-1]) - div(local[-1]) * q
    else:
        a -= c.K * inner(grad(p), grad(q))
        bcs.append(fd.DirichletBC(W.sub(1), 0, 4))
    if velocity:
        a += inner(u / c.dt - local[-1], tests[-1])
    L = x[0] * (Constant(-20) * v[1] + Constant(1e-12) * q)
    problem = Problem(a * dx, L * dx, fd.Function(W), fd.Function(W), None, bcs)
    problem.values = c
    return problem


@pytest.mark.sweep("strain")
@pytest.mark.mpi("strain", "porosity by cell", "rates")
@pytest.mark.parametrize("name", MODELS)
def test_from_drained_to_undrained(name):
    for n in 10, 30:
        problem = sandstone(name, n)
        solver, c = problem.solver(options()), problem.values
        for case in (1e-16, 4e9), (1e-11, 4e9), (1e-6, 4e9), (1e-16, 1e7), (1e-13, 1e13):
            assign([c.K, c.lmbda], case)
            assert checked_iterations(problem, solver) <= 45, (n, case)
    assert Viewed(solver).fields("networks") == [1]
    assert Viewed(solver).fields("local fields") == list(range(2, len(problem.space)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["strain", "porosity", "rates"])
def test_coefficients_that_jump(name):
    def jumping(outside, inside):
        def field(mesh):
            x, y = fd.SpatialCoordinate(mesh)
            value = fd.conditional(fd.And(x < 300, abs(y - 500) < 200), inside, outside)
            return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(value)

        return field

    changes = dict(mu=jumping(6e9, 1e8), lmbda=jumping(4e9, 1e9), alpha=jumping(0.6, 1))
    assert checked_iterations(sandstone(name, 20, K=jumping(1e-16, 1e-12), **changes)) <= 45


@pytest.mark.slow
@pytest.mark.mpi("strain")
@pytest.mark.parametrize("name", ["strain", "strain by cell", "porosity"])
def test_local_fields_together_with_fluxes(name):
    assert checked_iterations(sandstone(name, flux=True, K=1e-11)) <= 45


@pytest.mark.slow
def test_the_solids_velocity_as_a_local_field():
    assert checked_iterations(sandstone("rates", velocity=True)) <= 45


def test_the_transposed_pc_is_the_transpose():
    solver = sandstone("rates", 3).solver(options())
    iterations(solver)
    matrix, pc = solver.snes.ksp.getOperators()[0], solver.snes.ksp.pc
    B, transposed = dense(pc.apply, matrix), dense(pc.applyTranspose, matrix)
    assert (
        np.abs(B.T - transposed) <= 1e-6 * np.abs(B.T) + 1e-9 * np.abs(B).max(axis=0)[:, None]
    ).all()


def test_minres_where_the_system_is_symmetric():
    problem = sandstone("strain in the solid alone", mu=2, lmbda=1, dt=1, K=1e-4)
    assert checked_iterations(problem, options("minres")) <= 90
    problem.values.lmbda.assign(2)
    with refused("not symmetric", "gmres"):
        problem.solver(options("minres")).solve()


def test_the_monitor_names_fields_by_their_numbers_in_the_mixed_space(capfd):
    iterations(sandstone("rates").solver(options(pc_mpet_monitor=None)))
    said = capfd.readouterr().out
    assert "the pressure in field 1" in said and "field 4" in said
