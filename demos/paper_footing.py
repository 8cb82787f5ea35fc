"""Reproduce the table of MINRES iterations for the 3D footing problem in Piersanti et al.

Takes five time steps, each from a zero initial guess, for the exchange coefficients 1e-6 and 1.
Prints the published iteration counts beside ours, and writes paper_footing.csv and .png.
"""

from itertools import product

from _cli import read_settings

import firedrake as fd
import matplotlib.pyplot as plt
from _paper import Table, paper_options
from firedrake import grad, inner, skew

from petsc_mpet import gallery

# MINRES iterations from Piersanti et al., in each time step, by (N, exchange coefficient).
PUBLISHED = {
    (8, 1e-6): (87, 97, 97, 97, 97),
    (8, 1): (89, 102, 102, 102, 102),
    (16, 1e-6): (90, 102, 102, 102, 102),
    (16, 1): (93, 108, 109, 107, 109),
    (32, 1e-6): (95, 107, 107, 107, 107),
    (32, 1): (98, 112, 112, 114, 111),
}


def with_laplacian(problem: gallery.Problem) -> fd.Form:
    """Return the bilinear form with the vector Laplacian 2μ ∇u:∇v in place of 2μ ε(u):ε(v).

    The two terms differ by the product of the gradients' skew-symmetric parts, which is added here.
    """
    u, v = fd.TrialFunctions(problem.space)[0], fd.TestFunctions(problem.space)[0]
    return problem.a + 2 * problem.parameters.mu * inner(skew(grad(u)), skew(grad(v))) * fd.dx


settings = read_settings(
    __doc__,
    n=((8,), "cells along each edge, one number for each mesh; 32 takes about an hour"),
    full=(False, "the same as -n 8,16"),
    laplacian=(False, "precondition the displacement with the vector Laplacian"),
)
table = Table("N", "exchange", "t", "published", "ours")
figure, axes = plt.subplots(layout="constrained")
for colour, (n, exchange) in enumerate(
    product((8, 16) if settings.full else settings.n, (1e-6, 1))
):
    problem = gallery.footing(n, exchange=exchange)
    aP = with_laplacian(problem) if settings.laplacian else None
    step = fd.LinearVariationalProblem(
        problem.a, problem.L, problem.solution, problem.bcs, aP=aP, constant_jacobian=True
    )
    solver = fd.LinearVariationalSolver(
        step,
        solver_parameters=paper_options(),
        appctx={"mpet": problem.parameters},
        options_prefix="",
    )
    for published in PUBLISHED.get((n, exchange), [float("nan")] * 5):
        problem.solution.zero()
        solver.solve()
        time = round(float(problem.time), 6)
        table.add(n, exchange, time, published, solver.snes.ksp.getIterationNumber())
        problem.advance()
    for name, style in ("published", "x:"), ("ours", "o-"):
        points = (table.column(x, N=n, exchange=exchange) for x in ("t", name))
        axes.plot(
            *points, style, color=f"C{colour}", label=rf"{name}, N = {n}, $\xi$ = {exchange:g}"
        )
axes.set(xlabel="t", ylabel="MINRES iterations", ylim=(0, None))
axes.legend(fontsize=8, ncols=2)
table.save(figure, settings.output / "paper_footing")
