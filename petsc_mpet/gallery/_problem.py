"""The MPET and MPT equations as Firedrake forms, with every parameter a `Constant`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import div, dx, grad, inner, sym

from .._model import Model, Parameters


@dataclass
class Problem:
    """One time step, a(x, y) = L(y). `L` holds `previous`, and data may depend on `time`."""

    a: Any
    L: Any
    solution: fd.Function
    previous: fd.Function
    parameters: Parameters | None
    """The `Constant`s in `a`, or None where coefficients vary in space."""
    bcs: list[fd.DirichletBC] = field(default_factory=list)
    time: fd.Constant = field(default_factory=lambda: fd.Constant(0.0))

    @property
    def space(self) -> Any:
        return self.solution.function_space()

    def solver(
        self, solver_parameters: Mapping[str, Any], constant_jacobian: bool = False, **keywords: Any
    ) -> fd.LinearVariationalSolver:
        """Return a solver into `solution`, with `parameters` in its default `appctx`."""
        problem = fd.LinearVariationalProblem(
            self.a, self.L, self.solution, self.bcs, constant_jacobian=constant_jacobian
        )
        keywords.setdefault("appctx", {"mpet": self.parameters})
        return fd.LinearVariationalSolver(problem, solver_parameters=solver_parameters, **keywords)

    def advance(self) -> None:
        """Make the solution the previous step's, and move `time` on to the next."""
        self.previous.assign(self.solution)
        self.time.assign(float(self.time) + float(self.parameters.dt if self.parameters else 1))


def mpet_problem(mesh: Any, networks: int, parameters: Parameters, degree: int = 2) -> Problem:
    """Return backward Euler for (u, p₀, p₁, …) on Taylor–Hood elements, without load or `bcs`."""
    given = as_constants(parameters, networks)
    Q = fd.FunctionSpace(mesh, "CG", degree - 1)
    W = fd.MixedFunctionSpace([fd.VectorFunctionSpace(mesh, "CG", degree), *[Q] * (networks + 1)])
    (u, p0, *p), (v, q0, *q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    solution, previous = fd.Function(W), fd.Function(W)
    names = ["displacement", "total pressure", *(f"p{j + 1}" for j in range(networks))]
    for part, name in zip(solution.subfunctions, names, strict=True):
        part.rename(name)

    def dilation(p0: Any, p: list[Any]) -> Any:
        return (p0 + sum(a * pj for a, pj in zip(given.alpha, p, strict=True))) / given.lmbda

    def content(p0: Any, p: list[Any]) -> Any:
        terms = zip(given.alpha, given.storage, p, q, strict=True)
        return sum((alpha * dilation(p0, p) + s * pj) * qj for alpha, s, pj, qj in terms)

    solid = 2 * given.mu * inner(sym(grad(u)), sym(grad(v))) + p0 * div(v)
    constraint = (div(u) - dilation(p0, p)) * q0
    fluid = content(p0, p) + given.dt * flow(given.conductivity, given.exchange, p, q)
    _, old_p0, *old_p = fd.split(previous)
    a, L = (solid + constraint - fluid) * dx, -content(old_p0, old_p) * dx
    return Problem(a, L, solution, previous, given, time=fd.Constant(float(given.dt)))


def mpt_problem(mesh: Any, networks: int, parameters: Parameters, degree: int = 1) -> Problem:
    """Return the pressure-only system for (p₁, …), without sources or `bcs`."""
    given = as_constants(parameters, networks)
    W = fd.MixedFunctionSpace([fd.FunctionSpace(mesh, "CG", degree)] * networks)
    p, q = fd.TrialFunctions(W), fd.TestFunctions(W)
    solution, previous = fd.Function(W), fd.Function(W)
    for j, part in enumerate(solution.subfunctions):
        part.rename(f"p{j + 1}")

    def content(p: Any) -> Any:
        return sum(s * pj * qj for s, pj, qj in zip(given.storage, p, q, strict=True))

    a = (content(p) + given.dt * flow(given.conductivity, given.exchange, p, q)) * dx
    L = content(fd.split(previous)) * dx
    return Problem(a, L, solution, previous, given, time=fd.Constant(float(given.dt)))


def flow(conductivity: Any, exchange: Any, p: Any, q: Any) -> Any:
    """Return Σⱼ Kⱼ∇pⱼ·∇qⱼ + Σᵢ<ⱼ ξᵢⱼ (pᵢ − pⱼ)(qᵢ − qⱼ); `exchange` is the upper triangle."""
    terms = [inner(K * grad(pj), grad(qj)) for K, pj, qj in zip(conductivity, p, q, strict=True)]
    for xi, (i, j) in zip(exchange, combinations(range(len(p)), 2), strict=True):
        terms.append(xi * (p[i] - p[j]) * (q[i] - q[j]))
    return sum(terms)


def as_constants(parameters: Parameters, networks: int) -> Parameters:
    """Return the parameters with one `Constant` for each number, so that forms compile once."""
    model = Model.read({}, parameters, networks)

    def wrap(value: Any) -> Any:
        if value is None:
            return None
        return [fd.Constant(x) for x in value] if np.ndim(value) else fd.Constant(value)

    names = "mu", "lmbda", "alpha", "storage", "conductivity", "dt"
    exchange = model.exchange[np.triu_indices(networks, 1)]
    return Parameters(exchange=wrap(exchange), **{x: wrap(getattr(model, x)) for x in names})
