"""Four networks in a pulsating brain, on a spherical shell or on your own Gmsh mesh.

Units are mm, Pa and s. Writes brain.pvd for ParaView, and brain.png.
"""

from pathlib import Path
from time import perf_counter

from _cli import read_settings, recommended_with_nest, say

import firedrake as fd
import numpy as np
from _gmsh import check_tags, read_mesh
from _pictures import Section, centre_of

from petsc_mpet import gallery


def draw(state: fd.Function, time: float, counts: list[int], path: Path) -> None:
    """Draw |u| and the extracellular pressure on a sagittal plane through the motion."""
    u, _, extracellular, *_ = state.subfunctions
    mesh = u.function_space().mesh()
    section = Section(mesh, centre_of(fd.inner(u, u), mesh))
    at, when = section.evaluator(mesh), f", t = {time:.2f} s"
    fields = {f"displacement (µm){when}": 1e3 * np.linalg.norm(at(u), axis=1)}
    fields[f"extracellular pressure (Pa){when}"] = at(extracellular)
    section.draw(fields, counts, "step", path)


settings = read_settings(
    __doc__,
    refinement=(2, "of the shell; each level has eight times the cells"),
    mesh=("", "a Gmsh file in place of the shell"),
    unit=("", "of the file's lengths: m, cm, mm or um; unset, they must look like mm"),
    skull=((1,), "the mesh's tags for the outer surface"),
    ventricles=((2,), "the mesh's tags for the inner surface"),
    steps=(8, "time steps; 80 make a heartbeat"),
    exchange=(1e-6, "exchange coefficient"),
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
        f"{seconds:.1f} s, displacement {largest:.3g} mm"
    )
    if largest > peak[0]:
        peak = largest, problem.solution.copy(deepcopy=True), time
    paraview.write(*problem.solution.subfunctions, time=time)
    problem.advance()

draw(*peak[1:], counts, settings.output / "brain.png")
say(f"wrote brain.pvd and brain.png in {settings.output}")
