"""The 3D footing problem of Piersanti et al.: a load on top of a cube with two fluid networks.

The matrix is the same in every time step, so the preconditioner is set up once. Units are m, Pa
and s. Writes footing.pvd for ParaView, and footing.png.
"""

from pathlib import Path
from time import perf_counter

from _cli import FIRST_RANK, read_settings, recommended_with_nest, say

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

from petsc_mpet import gallery


def draw_section(problem: gallery.Problem, path: Path) -> None:
    """Draw p1, p2 and |u| on the plane y = 1/2."""
    u, _, p1, p2 = problem.solution.subfunctions
    x, z = np.meshgrid(*[np.linspace(0, 1, 65)] * 2)
    points = np.column_stack([x.ravel(), np.full(x.size, 0.5), z.ravel()])
    at = fd.PointEvaluator(u.function_space().mesh(), points).evaluate
    fields = {
        "$p_1$ (Pa)": at(p1),
        "$p_2$ (Pa)": at(p2),
        "$|u|$ (m)": np.linalg.norm(at(u), axis=1),
    }
    if FIRST_RANK:
        figure, panels = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
        for panel, (title, values) in zip(panels, fields.items(), strict=True):
            figure.colorbar(panel.pcolormesh(x, z, values.reshape(x.shape), shading="gouraud"))
            panel.set(title=title, xlabel="x", ylabel="z", aspect="equal")
        figure.savefig(path, dpi=90)


settings = read_settings(
    __doc__,
    n=(8, "number of cells along each edge of the cube"),
    steps=(5, "number of time steps"),
    dt=(0.1, "length of a time step"),
    exchange=(1e-6, "exchange coefficient between the two networks"),
    conductivity=((1e-6, 1e-6), "conductivities of the two networks"),
    storage=((0.0, 0.0), "storage coefficients of the two networks"),
    youngs_modulus=(3e4, "Young's modulus of the solid"),
    poisson_ratio=(0.45, "Poisson's ratio of the solid"),
)
physical = "dt", "exchange", "conductivity", "storage", "youngs_modulus", "poisson_ratio"
problem = gallery.footing(settings.n, **{name: getattr(settings, name) for name in physical})
solver = problem.solver(recommended_with_nest(), constant_jacobian=True, options_prefix="")
paraview = fd.VTKFile(settings.output / "footing.pvd")

say(f"footing: {problem.space.dim()} unknowns")
for _ in range(settings.steps):
    start = perf_counter()
    solver.solve()
    time, count = float(problem.time), solver.snes.ksp.getIterationNumber()
    say(f"t = {time:.3g}: {count} iterations, {perf_counter() - start:.2f} s")
    paraview.write(*problem.solution.subfunctions, time=time)
    problem.advance()

draw_section(problem, settings.output / "footing.png")
say(f"wrote footing.pvd and footing.png in {settings.output}")
