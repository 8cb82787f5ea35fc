"""One model, written in the many ways that codes write it."""

from dataclasses import dataclass
from types import SimpleNamespace

import firedrake as fd
import numpy as np
from firedrake import Constant, div, dx, grad, inner, sym

from petsc_mpet import Parameters
from petsc_mpet.gallery import Problem

VALUES = {
    "mu": 300.0,
    "lmbda": 2000.0,
    "alpha": [0.6, 0.3],
    "storage": [1e-5, 0.0],
    "conductivity": [1e-3, 1e-6],
    "exchange": 5.0,
    "dt": 0.02,
}
DT = VALUES["dt"]


@dataclass
class Spelling:
    order: tuple = ("u", "p0", "p1", "p2")
    """The fields; "p" is both networks as one vector, and "p0" may be absent."""
    rows: tuple = (1, 1, 1, 1)
    """Factors on the equations for u, p₀, p₁ and p₂."""
    total_sign: float = 1
    displacement_element: tuple = ("CG", 2)
    total_element: tuple = ("CG", 1)
    network_degree: int = 1
    by_parts: bool = False
    shared_storage: float = 0
    sink: float = 0
    named: bool = False


def spelled(spelling=None, mesh=None, varying=False, **changes):
    """Return the model as a `Problem`. If `varying`, `changes` may be expressions."""
    how, mesh = spelling or Spelling(), mesh or fd.UnitSquareMesh(16, 16)
    values = VALUES | changes

    def wrap(value):
        if isinstance(value, list):
            return [wrap(x) for x in value]
        return Constant(value) if np.isscalar(value) else value

    mu, lmbda, alpha, storage, K, xi, dt = (wrap(values[name]) for name in VALUES)
    elements = {"u": how.displacement_element, "p0": how.total_element}
    W = fd.MixedFunctionSpace(
        [
            {"u": fd.VectorFunctionSpace, "p": vector_of_two}.get(name, fd.FunctionSpace)(
                mesh, *elements.get(name, ("CG", how.network_degree)), name=name * how.named or None
            )
            for name in how.order
        ]
    )

    def unpack(functions):
        named = dict(zip(how.order, functions, strict=True))
        return (
            named["u"],
            named.get("p0"),
            named["p"] if "p" in named else [named["p1"], named["p2"]],
        )

    (u, p0, p), (v, q0, q) = unpack(fd.TrialFunctions(W)), unpack(fd.TestFunctions(W))
    rows, loading = wrap(list(how.rows)), alpha[0] * p[0] + alpha[1] * p[1]
    momentum = 2 * mu * inner(sym(grad(u)), sym(grad(v)))
    if p0 is None:
        dilation, a = div(u), 0
        momentum += lmbda * div(u) * div(v)
        momentum += inner(grad(loading), v) if how.by_parts else -loading * div(v)
    else:
        p0 = Constant(how.total_sign) * p0
        dilation = (p0 + loading) / lmbda
        a = rows[1] * (div(u) - dilation) * q0
        momentum += p0 * div(v)
    a += rows[0] * momentum
    x = fd.SpatialCoordinate(mesh)
    L = rows[0] * (1 + x[0]) * v[len(fd.SpatialCoordinate(mesh)) - 1]
    for j, other in (0, 1), (1, 0):
        stored = storage[j] * p[j] + Constant(how.shared_storage) * (p[j] + p[other] / 2)
        lost = xi * (p[j] - p[other]) + Constant(how.sink * j) * p[j]
        balance = (alpha[j] * dilation + stored + dt * lost) * q[j]
        a -= rows[2 + j] * (balance + dt * inner(K[j] * grad(p[j]), grad(q[j])))
        L -= rows[2 + j] * Constant(1e-3) * x[0] * q[j]

    bcs = [fd.DirichletBC(W.sub(how.order.index("u")), 0, 1)]
    for i, name in enumerate(how.order):
        if name not in ("u", "p0"):
            value = fd.as_vector([x[0], x[0]]) if name == "p" else x[0]
            bcs.append(fd.DirichletBC(W.sub(i), value, "on_boundary"))
    stated = dict(zip(VALUES, (mu, lmbda, alpha, storage, K, xi, dt), strict=True))
    parameters = None if varying else Parameters(**stated)
    return Problem(a * dx, L * dx, fd.Function(W), fd.Function(W), parameters, bcs)


def vector_of_two(mesh, *element, name):
    return fd.VectorFunctionSpace(mesh, *element, dim=2, name=name)


def biot(mesh=None, total=False, Q=None, V=None, extra=(), **values):
    """Return a step of (u, [p0], p) from rest under gravity, clamped below and drained on top.

    The problem has its `Constant`s as `values`, and its form as a function of the unknowns.
    """
    mesh = mesh or fd.UnitSquareMesh(16, 16)
    d, linear = len(fd.SpatialCoordinate(mesh)), fd.FunctionSpace(mesh, "CG", 1)
    V, Q = V or fd.VectorFunctionSpace(mesh, "CG", 2), Q or linear
    W = fd.MixedFunctionSpace([V, *[linear] * total, Q, *extra])
    given = dict(mu=1, lmbda=2, alpha=0.9, storage=1e-3, K=1e-2, dt=0.1, weight=1, source=0.3)
    given |= {"rate": 1} | values
    c = SimpleNamespace(**{k: Constant(x) if np.isscalar(x) else x for k, x in given.items()})
    tests = fd.TestFunctions(W)
    v, q = tests[0], tests[1 + total]

    def form(unknowns, permeability=1):
        u, p = unknowns[0], unknowns[1 + total]
        terms = 2 * c.mu * inner(sym(grad(u)), sym(grad(v)))
        if total:
            dilation = (unknowns[1] + c.alpha * p) / c.lmbda
            terms += unknowns[1] * div(v) + (div(u) - dilation) * tests[1]
        else:
            dilation = div(u)
            terms += (c.lmbda * div(u) - c.alpha * p) * div(v)
        terms += c.rate * (c.alpha * dilation + c.storage * p) * q
        return (terms + c.dt * c.K * permeability * inner(grad(p), grad(q))) * dx

    L = (c.dt * c.source * q - c.weight * v[d - 1]) * dx
    bcs = [fd.DirichletBC(W.sub(0), 0, 2 * d - 1), fd.DirichletBC(W.sub(1 + total), 0, 2 * d)]
    problem = Problem(form(fd.TrialFunctions(W)), L, fd.Function(W), fd.Function(W), None, bcs)
    problem.values, problem.form, problem.mesh = c, form, mesh
    problem.trials, problem.tests = fd.TrialFunctions(W), tests
    return problem


def clay_column():
    """Nearly undrained, in SI: u is 3e-8 m beside pressures of 2e5 Pa."""
    clay = dict(mu=1e6, lmbda=2e6, alpha=1, storage=0, K=1e-12, dt=1, weight=2e4, source=0)
    problem = biot(fd.RectangleMesh(4, 40, 1, 10), **clay)
    problem.bcs.append(fd.DirichletBC(problem.space.sub(0).sub(0), 0, (1, 2)))
    return problem
