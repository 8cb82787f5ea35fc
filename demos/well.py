"""A pumping well in fractured rock, where the pores and the fractures are two fluid networks.

The Darcy fluxes are unknowns (Raviart-Thomas elements), so each cell conserves mass. Each step
prints the largest drawdown in the fractures, which is the fall of their pressure from its initial
value. Units are m, Pa and s. Writes well.pvd for ParaView, and well.png.
"""

from pathlib import Path

from _cli import FIRST_RANK, read_settings, recommended_with_nest, say

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

from petsc_mpet import gallery


def draw(problem: gallery.Problem, history: np.ndarray, path: Path) -> None:
    """Draw both networks' drawdown on the plane y = 0.1 m, and at the well against time."""
    pressures = problem.solution.subfunctions[3:]
    x, z = np.meshgrid(*[np.linspace(0.1, 99.9, 150)] * 2)
    points = np.column_stack([x.ravel(), np.full(x.size, 0.1), z.ravel()])
    at = fd.PointEvaluator(pressures[0].function_space().mesh(), points).evaluate
    sections = [-at(pressure).reshape(x.shape) / 1e3 for pressure in pressures]
    if not FIRST_RANK:
        return
    figure, (*planes, course) = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    for j, name in enumerate(["pores", "fractures"]):
        colours = planes[j].pcolormesh(x, z, sections[j], vmin=0, vmax=np.max(sections))
        planes[j].set(title=f"in the {name}", xlabel="x (m)", ylabel="z (m)", aspect="equal")
        course.plot(history[:, 0] / 60, history[:, 1 + j] / 1e3, ".-", label=name)
    figure.colorbar(colours, label="drawdown (kPa)")
    course.set(title="at the well", xlabel="time (min)", ylabel="drawdown (kPa)", ylim=(0, None))
    course.legend()
    figure.savefig(path, dpi=90)


settings = read_settings(
    __doc__,
    n=(12, "number of cells along each edge of the cube"),
    steps=(12, "number of time steps of five minutes"),
    exchange=(1e-14, "exchange coefficient between pores and fractures, in 1/(Pa s)"),
)
problem = gallery.well(settings.n, exchange=settings.exchange)
solver = problem.solver(recommended_with_nest(), constant_jacobian=True, options_prefix="")
paraview, history = fd.VTKFile(settings.output / "well.pvd"), []

say(f"well: {problem.space.dim()} unknowns")
for _ in range(settings.steps):
    solver.solve()
    time, count = float(problem.time), solver.snes.ksp.getIterationNumber()
    history.append([time])
    for pressure in problem.solution.subfunctions[3:]:
        with pressure.dat.vec_ro as values:
            history[-1].append(-values.min()[1])
    say(f"t = {time:.0f} s: {count} iterations, drawdown {history[-1][2] / 1e3:.0f} kPa")
    paraview.write(*problem.solution.subfunctions, time=time)
    problem.advance()

draw(problem, np.array(history), settings.output / "well.png")
say(f"wrote well.pvd and well.png in {settings.output}")
