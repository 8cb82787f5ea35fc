"""Less common formulations in Firedrake, and inner solvers that are refused with a message.

The formulations are a network on a submesh, a displacement in scalar fields or in Bernardi–Raugel
elements, a modulus at quadrature points, and the stages of a Runge–Kutta method.
"""

import re
from importlib.metadata import version

import firedrake as fd
import irksome
import pytest
from firedrake import div, dx, grad, inner, sym
from helpers import MUMPS, ROOT, checked_iterations, field_error, options, refused
from models import biot
from viewing import Viewed

from petsc_mpet import gallery
from petsc_mpet._method.networks import decoupling


def problem_on(W, a, L, bcs):
    return gallery.Problem(a, L, fd.Function(W), fd.Function(W), None, bcs)


def elastic(u, v):
    return 2 * inner(sym(grad(u)), sym(grad(v))) + 2 * div(u) * div(v)


def reservoir(n):
    """Return a problem whose pressure lives on a submesh, the lower half of the square."""
    mesh = fd.UnitSquareMesh(n, n)
    lower = fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.5, 1, 0)
    mesh = fd.RelabeledMesh(
        mesh, [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(lower)], [7]
    )
    part = fd.Submesh(mesh, 2, 7)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(part, "CG", 1)
    (u, p), (v, q), solid = fd.TrialFunctions(W), fd.TestFunctions(W), fd.Measure("dx", mesh)
    fluid = fd.Measure("dx", part, intersect_measures=(solid,))
    a = elastic(u, v) * solid + (div(u) * q - p * div(v) + 1e-3 * inner(grad(p), grad(q))) * fluid
    bcs = [fd.DirichletBC(W.sub(0), 0, 3), fd.DirichletBC(W.sub(1), 0, 1)]
    return problem_on(W, a, -v[1] * solid, bcs)


def scalar_components(n):
    mesh = fd.UnitSquareMesh(n, n)
    W = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", degree) for degree in (2, 1, 2)])
    (ux, p, uy), (vx, q, vy) = fd.TrialFunctions(W), fd.TestFunctions(W)
    u, v = fd.as_vector([ux, uy]), fd.as_vector([vx, vy])
    a = (elastic(u, v) + div(u) * q - p * div(v) + 1e-3 * inner(grad(p), grad(q))) * dx
    bcs = [fd.DirichletBC(W.sub(i), 0, side) for i, side in enumerate([(1, 3), 4, 3])]
    return problem_on(W, a, -vy * dx, bcs)


def bernardi_raugel(n):
    mesh = fd.SquareMesh(n, n, 30)
    return biot(mesh, V=fd.FunctionSpace(mesh, "BR", 1))


@pytest.mark.sweep("reservoir")
@pytest.mark.mpi
@pytest.mark.parametrize("make", [reservoir, scalar_components, bernardi_raugel])
def test_other_spaces(make):
    if make is not scalar_components and version("firedrake") < "2026":
        pytest.skip("Firedrake 2025 cannot mix meshes, or interpolate into Bernardi-Raugel")
    for n in 12, 36:
        problem = make(n)
        solver = problem.solver(options())
        assert checked_iterations(problem, solver) <= 35
        assert Viewed(solver).has_degree_1_level


@pytest.mark.slow
def test_a_modulus_at_quadrature_points():
    mesh = fd.UnitSquareMesh(12, 12)
    points = fd.FunctionSpace(
        mesh, fd.FiniteElement("Quadrature", "triangle", 4, quad_scheme="default")
    )
    problem = biot(mesh, mu=fd.Function(points).interpolate(1 + fd.SpatialCoordinate(mesh)[0]))
    found, rule = [], {"form_compiler_parameters": {"quadrature_degree": 4}}
    for chosen in MUMPS, options(ksp_max_it=30):
        found.append(fd.Function(problem.space))
        fd.solve(problem.a == problem.L, found[-1], problem.bcs, solver_parameters=chosen, **rule)
    assert field_error(*found) < 1e-6


class NeedsAForm(fd.AssembledPC):
    """A user's subclass of a Firedrake PC. It needs a form, which an inner block does not have."""


@pytest.mark.parametrize("block", ["displacement", "displacement_coarse", "network"])
@pytest.mark.parametrize("name", ["firedrake.AssembledPC", f"{__name__}.NeedsAForm"])
def test_firedrakes_pcs_are_refused_in_a_block(block, name):
    chosen = {f"mpet_{block}": {"pc_type": "python", "pc_python_type": name}}
    with refused(f"mpet_{block}_", "plain matri"):
        biot().solver(options(**chosen)).solve()


@pytest.mark.mpi
def test_a_mistyped_inner_solver_is_named():
    with refused("mpet_network_", "hyper"):
        biot().solver(options(mpet_network_pc_type="hyper")).solve()


@pytest.mark.mpi
def test_an_internal_error_is_reported_as_such(monkeypatch):
    monkeypatch.setattr(decoupling, "Probes", None)
    with refused("a fault in petsc_mpet", "TypeError", "pc_type lu"):
        biot().solver(options()).solve()


def runge_kutta(mesh, chosen):
    problem = biot(mesh)
    (u, p), (v, q) = fd.split(problem.solution), problem.tests
    F = elastic(u, v) - p * div(v) + problem.time * v[1] + inner(grad(p), grad(q)) / 100
    F += (div(irksome.Dt(u)) + irksome.Dt(p) / 100) * q
    method, dt = irksome.RadauIIA(2), fd.Constant(0.1)
    stepper = irksome.TimeStepper(
        F * dx,
        method,
        problem.time,
        dt,
        problem.solution,
        bcs=problem.bcs,
        solver_parameters=chosen,
    )
    stepper.advance()
    return problem.solution, stepper.solver.snes.ksp.its


@pytest.mark.slow
@pytest.mark.mpi
def test_the_stages_of_a_runge_kutta_method():
    mesh = fd.UnitSquareMesh(12, 12)
    guide = (ROOT / "docs/how-to/firedrake.md").read_text()
    exec(re.search(r"^stage = .*?(?=^```)", guide, re.DOTALL | re.MULTILINE)[0], from_guide := {})
    # Further Newton steps would correct an inaccurate linear solve, and so hide it.
    by_stage = from_guide["by_stage"] | {"snes_type": "ksponly"}
    reference, _ = runge_kutta(mesh, MUMPS)
    for chosen in options(), by_stage:
        found, count = runge_kutta(mesh, chosen)
        assert field_error(found, reference) < 1e-6 and count <= 45
