"""An inverse problem with pyadjoint: recover a permeability K from observed displacements.

A square of rock is loaded and drained on top, and contains a lens of low permeability. All
quantities are of order one. The demo checks the adjoint gradient with a Taylor test, whose order
should be 2, and then minimizes the misfit over log K by L-BFGS. Writes inversion.pvd for ParaView,
and inversion.png.
"""

from contextlib import suppress

from _cli import FIRST_RANK, read_settings, refuse, say

import firedrake as fd
import firedrake.adjoint as adjoint
import matplotlib.pyplot as plt
import numpy as np
from firedrake import div, dx, grad, inner, sym
from pyadjoint.optimization.optimization import SciPyConvergenceError

import petsc_mpet

settings = read_settings(
    __doc__,
    n=(16, "number of cells along each edge of the square"),
    steps=(3, "number of time steps"),
    iterations=(25, "maximum number of L-BFGS iterations"),
    smoothing=(1e-6, "weight of the regularization term, the squared L2 norm of grad(log K)"),
)
if min(settings.n, settings.steps, settings.iterations) < 1:
    refuse("-n, -steps and -iterations have to be at least 1.")
mesh = fd.UnitSquareMesh(settings.n, settings.n)
Q = fd.FunctionSpace(mesh, "CG", 1)
W = fd.VectorFunctionSpace(mesh, "CG", 2) * Q
bcs = [fd.DirichletBC(W.sub(0), 0, 3), fd.DirichletBC(W.sub(0).sub(0), 0, (1, 2))]
bcs.append(fd.DirichletBC(W.sub(1), 0, 4))


def displacements(log_K: fd.Function, rtol: float) -> list[fd.Function]:
    """Return the displacement after each time step.

    Each call of `solve` makes a new PC, which reuses the set-up of the previous call.
    """
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = (2 * inner(sym(grad(u)), sym(grad(v))) + (div(u) - p) * div(v) - div(u) * q) * dx
    a -= 0.03 * fd.exp(log_K) * inner(grad(p), grad(q)) * dx(degree=2)
    states = [fd.Function(W)]
    for _ in range(settings.steps):
        L = -div(fd.split(states[-1])[0]) * q * dx - v[1] * fd.ds(4)
        states.append(fd.Function(W))
        fd.solve(a == L, states[-1], bcs, solver_parameters=petsc_mpet.solver_parameters(rtol=rtol))
    return [fd.split(state)[0] for state in states[1:]]


def misfit(rtol: float) -> adjoint.ReducedFunctional:
    """Return the regularized misfit as a function of log K, with linear solves to `rtol`."""
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        log_K = fd.Function(Q)
        pairs = zip(displacements(log_K, rtol), observed, strict=True)
        value = sum(fd.assemble(inner(u - seen, u - seen) * dx) for u, seen in pairs) / scale
        value += fd.assemble(settings.smoothing * inner(grad(log_K), grad(log_K)) * dx)
        # SciPy's tolerances are absolute for values below 1, so a small misfit would stop it early.
        functional = adjoint.ReducedFunctional(1e4 * value, adjoint.Control(log_K))
        adjoint.pause_annotation()
    return functional


x, y = fd.SpatialCoordinate(mesh)
lens = fd.Function(Q, name="true log K")
lens.interpolate(-2 * fd.exp(-(((x - 0.4) / 0.25) ** 2) - ((y - 0.65) / 0.15) ** 2))
observed = displacements(lens, 1e-12)
scale = sum(fd.assemble(inner(u, u) * dx) for u in observed)
say(f"inversion: {W.dim()} unknowns, {Q.dim()} parameters")

direction = fd.Function(Q).interpolate(fd.sin(3 * x) * y)
order = adjoint.taylor_test(misfit(rtol=1e-12), fd.Function(Q), direction)
say(f"Taylor test: order {order:.2f}")

functional = misfit(rtol=1e-8)
first = functional(fd.Function(Q))
with suppress(SciPyConvergenceError):  # pyadjoint raises this when it reaches `maxiter`.
    adjoint.minimize(functional, options={"maxiter": settings.iterations})
found = fd.Function(Q, name="recovered log K").assign(functional.controls[0].tape_value())
say(f"the misfit has fallen to {functional(found) / first:.1e} of its initial value")
say(f"relative error in log K: {fd.errornorm(lens, found) / fd.norm(lens):.2f}")

fd.VTKFile(settings.output / "inversion.pvd").write(lens, found)
grid = np.meshgrid(*[np.linspace(0, 1, 100)] * 2)
at = fd.PointEvaluator(mesh, np.column_stack([axis.ravel() for axis in grid])).evaluate
values = {field.name(): at(field).reshape(grid[0].shape) for field in (lens, found)}
if FIRST_RANK:
    figure, planes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
    for plane, (name, field) in zip(planes, values.items(), strict=True):
        colours = plane.pcolormesh(*grid, field, vmin=-2, vmax=0.2)
        plane.set(title=name, aspect="equal")
    figure.colorbar(colours, ax=planes, shrink=0.8)
    figure.savefig(settings.output / "inversion.png", dpi=90)
say(f"wrote inversion.pvd and inversion.png in {settings.output}")
