"""Oil production from a layered, dipping reservoir, and the subsidence of the ground above it.

Solves Biot's equations on a mesh of prisms. Each step prints the largest drawdown, which is the
fall of the pressure from its initial value. Units are m, Pa and s. Writes reservoir.pvd for
ParaView, and reservoir.png.
"""

from pathlib import Path

from _cli import FIRST_RANK, read_settings, recommended_with_nest, say

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

from petsc_mpet import gallery


def draw(problem: gallery.Problem, dip: float, path: Path) -> None:
    """Draw the pressure in the reservoir's plane y = 0, and the subsidence of the ground."""
    u, p = problem.solution.subfunctions
    mesh = p.function_space().mesh()
    x, height = np.meshgrid(np.linspace(-990, 990, 100), np.linspace(-14.9, 14.9, 30))
    z = height - 1500 + np.tan(np.radians(dip)) * x
    section = np.column_stack([x.ravel(), np.full(x.size, 0.1), z.ravel()])
    drawdown = -fd.PointEvaluator(mesh, section).evaluate(p).reshape(x.shape)
    east, north = np.meshgrid(*[np.linspace(-3000, 3000, 40)] * 2)
    ground = np.column_stack([east.ravel(), north.ravel(), np.full(east.size, -0.1)])
    subsidence = -fd.PointEvaluator(mesh, ground).evaluate(u)[:, 2].reshape(east.shape)
    if not FIRST_RANK:
        return
    figure, (below, above) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    colours = below.pcolormesh(x, z, drawdown / 1e6, shading="gouraud")
    below.set(title="in the reservoir", xlabel="x (m)", ylabel="z (m)")
    figure.colorbar(colours, label="drawdown (MPa)")
    colours = above.contourf(east, north, 1e3 * subsidence, 12, cmap="magma_r")
    above.add_patch(plt.Circle((0, 0), 1000, fill=False, color="white", linestyle="--"))
    above.set(title="on the ground", xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.colorbar(colours, label="subsidence (mm)")
    figure.savefig(path, dpi=90)


settings = read_settings(
    __doc__,
    refinement=(4, "refinement level of the mesh; each has about eight times as many cells"),
    steps=(12, "number of time steps of 30 days"),
    dip=(10.0, "angle between the reservoir and the horizontal, in degrees"),
)
problem = gallery.reservoir(settings.refinement, dip=settings.dip)
solver = problem.solver(recommended_with_nest(), constant_jacobian=True, options_prefix="")
paraview = fd.VTKFile(settings.output / "reservoir.pvd")

say(f"reservoir: {problem.space.dim()} unknowns")
for _ in range(settings.steps):
    solver.solve()
    days, count = float(problem.time) / 86400, solver.snes.ksp.getIterationNumber()
    with problem.solution.subfunctions[1].dat.vec_ro as pressure:
        say(f"day {days:.0f}: {count} iterations, drawdown {-pressure.min()[1] / 1e6:.2f} MPa")
    paraview.write(*problem.solution.subfunctions, time=days)
    problem.advance()

draw(problem, settings.dip, settings.output / "reservoir.png")
say(f"wrote reservoir.pvd and reservoir.png in {settings.output}")
