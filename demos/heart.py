"""Nonlinear poroelasticity: neo-Hookean heart muscle swells as it is perfused with blood.

The mesh is an idealized ventricle, or your own Gmsh mesh. Each time step is solved by Newton's
method. Units are mm, kPa and s. Writes heart.pvd for ParaView, and heart.png.
"""

from time import perf_counter

from _cli import read_settings, recommended, say

import firedrake as fd
import numpy as np
from _gmsh import UNIT_FLAG, check_known_tags, read_mesh
from _pictures import Section, centre_of

from petsc_mpet import gallery

settings = read_settings(
    __doc__,
    refinement=(3, "refinement level of the ventricle; each has about five times as many cells"),
    mesh=("", "Gmsh file to use instead of the idealized ventricle"),
    unit=UNIT_FLAG,
    base=((1,), "boundary tags of the clamped and drained surface, separated by commas"),
    cavity=((2,), "boundary tags of the inner wall, which the cavity's pressure loads"),
    steps=(8, "number of time steps; the applied pressures rise during the first four"),
)
mesh, surfaces = settings.refinement, {"base": settings.base, "cavity": settings.cavity}
if settings.mesh:
    check_known_tags(mesh := read_mesh(settings.mesh, settings.unit), **surfaces)
problem = gallery.heart(mesh, **surfaces)
solver = problem.solver(recommended(), options_prefix="")
paraview = fd.VTKFile(settings.output / "heart.pvd")
u, p = problem.solution.subfunctions
mesh, counts = u.function_space().mesh(), []
# Record the number of Krylov iterations in each Newton step.
solver.snes.setMonitor(lambda snes, step, norm: counts.extend([snes.ksp.its] * (step > 0)))

say(f"heart: {problem.space.dim()} unknowns")
volume = fd.assemble(1 * fd.dx(mesh))
for step in range(1, settings.steps + 1):
    start = perf_counter()
    solver.solve()
    seconds, snes = perf_counter() - start, solver.snes
    swelling = fd.assemble(fd.det(fd.Identity(3) + fd.grad(u)) * fd.dx) / volume - 1
    say(
        f"step {step}/{settings.steps}: {snes.its} Newton steps, {snes.getLinearSolveIterations()} "
        f"iterations, {seconds:.1f} s, swelling {swelling:.1%}"
    )
    paraview.write(u, p, time=step)
    problem.advance()

section = Section(mesh, centre_of(1, mesh))
at = section.evaluator(mesh)
fields = {"displacement (mm)": np.linalg.norm(at(u), axis=1), "blood pressure (kPa)": at(p)}
section.draw(fields, counts, "Newton step", settings.output / "heart.png")
say(f"wrote heart.pvd and heart.png in {settings.output}")
