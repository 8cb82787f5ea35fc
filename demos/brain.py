"""Poroelasticity with four fluid networks in a brain that pulsates with the heartbeat.

The networks are the extracellular space, the arteries, the veins and the capillaries. The mesh is a
spherical shell, or your own Gmsh mesh, whose whole boundary must be tagged as skull or ventricles.
Units are mm, Pa and s. Writes brain.pvd for ParaView, and brain.png.
"""

from pathlib import Path
from time import perf_counter

from _cli import read_settings, recommended_with_nest, say

import firedrake as fd
import numpy as np
from _gmsh import UNIT_FLAG, check_tags, read_mesh
from _pictures import Section, centre_of

from petsc_mpet import gallery


def draw(state: fd.Function, time: float, counts: list[int], path: Path) -> None:
    """Draw |u| and the extracellular pressure on the sagittal plane through |u|²'s centroid."""
    u, _, extracellular, *_ = state.subfunctions
    mesh = u.function_space().mesh()
    section = Section(mesh, centre_of(fd.inner(u, u), mesh))
    at, when = section.evaluator(mesh), f", t = {time:.2f} s"
    fields = {f"displacement (µm){when}": 1e3 * np.linalg.norm(at(u), axis=1)}
    fields[f"extracellular pressure (Pa){when}"] = at(extracellular)
    section.draw(fields, counts, "step", path)


settings = read_settings(
    __doc__,
    refinement=(2, "refinement level of the shell; each level has eight times as many cells"),
    mesh=("", "Gmsh file to use instead of the shell"),
    unit=UNIT_FLAG,
    skull=((1,), "boundary tags of the outer surface, separated by commas"),
    ventricles=((2,), "boundary tags of the ventricles' walls, separated by commas"),
    steps=(8, "number of time steps of 12.5 ms; one heartbeat is 80 steps"),
    exchange=(1e-6, "exchange coefficient between the coupled networks, in 1/(Pa s)"),
)
if settings.mesh:
    mesh = read_mesh(settings.mesh, settings.unit)
else:
    mesh = gallery.shell_mesh(settings.refinement)
surfaces = {"skull": settings.skull, "ventricles": settings.ventricles}
check_tags(mesh, **surfaces)
problem = gallery.brain(mesh, **surfaces, exchange=settings.exchange)
solver = problem.solver(recommended_with_nest(), constant_jacobian=True, options_prefix="")
paraview = fd.VTKFile(settings.output / "brain.pvd")

say(f"brain: {problem.space.dim()} unknowns")
# `peak` is the largest displacement so far, with its solution and time, for the picture.
counts, peak = [], (-1.0, problem.solution, 0.0)
for step in range(1, settings.steps + 1):
    start = perf_counter()
    solver.solve()
    seconds, time = perf_counter() - start, float(problem.time)
    with problem.solution.subfunctions[0].dat.vec_ro as u:
        largest = u.norm(fd.PETSc.NormType.INFINITY)
    counts.append(solver.snes.ksp.getIterationNumber())
    say(
        f"step {step}/{settings.steps}, t = {time:.4f}: {counts[-1]} iterations, "
        f"{seconds:.1f} s, largest displacement {largest:.3g} mm"
    )
    if largest > peak[0]:
        peak = largest, problem.solution.copy(deepcopy=True), time
    paraview.write(*problem.solution.subfunctions, time=time)
    problem.advance()

draw(*peak[1:], counts, settings.output / "brain.png")
say(f"wrote brain.pvd and brain.png in {settings.output}")
