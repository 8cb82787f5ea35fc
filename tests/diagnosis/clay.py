"""A clay with two networks in SI units: a test problem in which any term can be made wrong."""

from functools import cache
from types import SimpleNamespace

import firedrake as fd
from firedrake import div, dx, grad, inner, sym

from petsc_mpet.gallery import Problem

# The correct coefficients. The last three are factors on single terms: the pressure's term in the
# momentum equation, the dilation in the second network's equation, and that whole equation.
RIGHT = dict(mu=1e6, lmbda=1e7, storage=1e-9, K1=1e-14, K2=1e-10, exchange=1e-9, weight=2e4)
RIGHT |= dict(gradient=1, dilation=1, second_equation=1)


@cache
def _forms(total, dimension, degree):
    mesh = fd.UnitSquareMesh(12, 12) if dimension == 2 else fd.UnitCubeMesh(3, 3, 3)
    Q = fd.FunctionSpace(mesh, "CG", 1)
    W = fd.MixedFunctionSpace([fd.VectorFunctionSpace(mesh, "CG", degree), *[Q] * (2 + total)])
    c = SimpleNamespace(**{name: fd.Function(fd.FunctionSpace(mesh, "DG", 0)) for name in RIGHT})
    (u, *p), (v, *q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    p1, p2, q1, q2 = p[-2], p[-1], q[-2], c.second_equation * q[-1]

    a, load = 2 * c.mu * inner(sym(grad(u)), sym(grad(v))), 0.8 * p1 + 0.2 * p2
    if total:
        dilation = (p[0] + load) / c.lmbda
        a += c.gradient * p[0] * div(v) + (div(u) - dilation) * q[0]
    else:
        dilation = div(u)
        a += (c.lmbda * div(u) - c.gradient * load) * div(v)
    a += dilation * (0.8 * q1 + 0.2 * c.dilation * q2) + c.storage * (p1 * q1 + p2 * q2)
    a += 60 * (c.K1 * inner(grad(p1), grad(q1)) + c.K2 * inner(grad(p2), grad(q2)))
    a += 60 * c.exchange * (p1 - p2) * (q1 - q2)
    return W, a * dx, -c.weight * v[dimension - 1] * dx, c


def clay(total=True, dimension=2, degree=2, where=lambda x: 1, **mistakes):
    """Return the problem, clamped at the bottom and with its second network drained at the top.

    `mistakes` replaces coefficients of `RIGHT` in the cells in which `where(x)` is positive.
    `total` says whether the total pressure is an unknown, and `degree` is the displacement's.
    """
    W, a, L, c = _forms(total, dimension, degree)
    x = fd.SpatialCoordinate(c.mu.function_space().mesh())
    inside = fd.Function(c.mu.function_space()).interpolate(where(x)).dat.data_ro > 0
    for name, value in RIGHT.items():
        getattr(c, name).assign(value).dat.data[inside] = mistakes.get(name, value)
    bcs = [fd.DirichletBC(W.sub(0), 0, 2 * dimension - 1)]
    bcs.append(fd.DirichletBC(W.sub(len(W) - 1), 0, 2 * dimension))
    problem = Problem(a, L, fd.Function(W), fd.Function(W), None, bcs)
    problem.coefficients = c
    return problem
