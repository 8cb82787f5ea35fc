"""Time Biot's equations on a cube, with and without the total pressure, against direct solvers.

Without the total pressure, a large λ is part of the displacement's block. That block then needs a
dense incomplete factor or a complete one, so a direct solver can win.
"""

import firedrake as fd
from _harness import DIRECT, Bench, say
from firedrake import div, dx, grad, inner, sym

from petsc_mpet import gallery

MESH = fd.UnitCubeMesh(16, 16, 16)
BOTTOM, TOP = 5, 6
STORAGE, CONDUCTIVITY = 1e-3, 1e-7  # The time step is 1.


def cube(ratio: float, with_total_pressure: bool) -> gallery.Problem:
    """Return a step under gravity, with μ = 1 and λ = `ratio`, clamped below and drained on top."""
    V, Q = fd.VectorFunctionSpace(MESH, "CG", 2), fd.FunctionSpace(MESH, "CG", 1)
    W = V * Q * Q if with_total_pressure else V * Q
    (u, *total, p), (v, *total_test, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    lmbda = fd.Constant(ratio)
    a = 2 * inner(sym(grad(u)), sym(grad(v)))
    a -= STORAGE * p * q + CONDUCTIVITY * inner(grad(p), grad(q))
    if with_total_pressure:
        dilation = (total[0] + p) / lmbda
        a += total[0] * div(v) + (div(u) - dilation) * total_test[0] - dilation * q
    else:
        a += (lmbda * div(u) - p) * div(v) - div(u) * q
    bcs = [fd.DirichletBC(W.sub(0), 0, BOTTOM), fd.DirichletBC(W.sub(len(W) - 1), 0, TOP)]
    return gallery.Problem(a * dx, -v[2] * dx, fd.Function(W), fd.Function(W), None, bcs)


for ratio, with_total_pressure in (50, False), (500, False), (5000, False), (5000, True):
    problem = cube(ratio, with_total_pressure)
    say(f"\nλ/μ = {ratio}, {len(problem.space)} fields, {problem.space.dim()} unknowns")
    Bench(problem).compare(DIRECT)
