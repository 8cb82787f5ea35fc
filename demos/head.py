"""A heartbeat drives fluid through the aqueduct and the spinal canal, on an ideal head or yours.

The fluid obeys Stokes' equations and the brain Biot's, in SI units. Writes fluid.pvd and tissue.pvd
for ParaView, and head.png.
"""

from time import perf_counter

from _cli import read_settings, recommended_with_nest, refuse, say

import firedrake as fd
import numpy as np
from _gmsh import check_known_tags, read_mesh
from _pictures import Section, centre_of

from petsc_mpet import MPETError, gallery

settings = read_settings(
    __doc__,
    n=(6, "cells along the ideal head's radius; at least 4"),
    mesh=("", "a Gmsh file in place of that head"),
    unit=("", "of the file's lengths: m, cm, mm or um; unset, they must look like mm"),
    fluid=(101, "the mesh's tag for the fluid's cells"),
    tissue=(102, "the mesh's tag for the brain's cells"),
    outlet=((11,), "the mesh's tags for the opening of the spinal canal"),
    wall=((12,), "the mesh's tags for the skull and the cut cord"),
    interface=((13,), "the mesh's tags for the brain's surface"),
    steps=(40, "time steps; 40 make a heartbeat"),
)
mesh = settings.n
if settings.mesh:
    mesh = read_mesh(settings.mesh, settings.unit)
    check_known_tags(mesh, outlet=settings.outlet, wall=settings.wall)
    mesh.coordinates.dat.data[:] *= 1e-3
tags = {x: vars(settings)[x] for x in ("fluid", "tissue", "outlet", "wall", "interface")}
INFLOW, STORAGE = 5e-3, 1e-6
try:
    problem = gallery.head(mesh, **tags, inflow=INFLOW, storage=STORAGE)
except MPETError as error:
    refuse(f"-{error}")
say(f"head: {problem.space.dim()} unknowns")
solver = problem.solver(recommended_with_nest(), constant_jacobian=True, options_prefix="")

velocity, fluid_pressure, *solid = problem.solution.subfunctions
water, brain = (x.function_space().mesh() for x in (velocity, solid[0]))
files = [fd.VTKFile(settings.output / f"{name}.pvd") for name in ("fluid", "tissue")]
dt, volume = float(problem.parameters.dt), fd.assemble(1 * fd.dx(brain))
leaving = fd.dot(velocity, fd.FacetNormal(water)) * fd.ds(settings.outlet, domain=water)
stored = STORAGE * (solid[-1] - problem.previous.subfunctions[-1]) / dt * fd.dx(brain)

counts, mismatch, peak = [], 0.0, (-1.0, problem.solution, 0.0)
for step in range(1, settings.steps + 1):
    start = perf_counter()
    solver.solve()
    seconds, time, outflow = perf_counter() - start, float(problem.time), fd.assemble(leaving)
    gained = INFLOW * np.sin(2 * np.pi * time) * volume - fd.assemble(stored)
    mismatch = max(mismatch, abs(outflow - gained) / (INFLOW * volume))
    counts.append(solver.snes.ksp.its)
    say(
        f"step {step}/{settings.steps}, t = {time:.3f}: {counts[-1]} iterations, {seconds:.1f} s, "
        f"{1e6 * outflow:.3f} ml/s leave and {1e6 * gained:.3f} are gained"
    )
    if outflow > peak[0]:
        peak = outflow, problem.solution.copy(deepcopy=True), time
    files[0].write(velocity, fluid_pressure, time=time)
    files[1].write(*solid, time=time)
    problem.advance()

say(f"the volumes that leave and that are gained differ by {mismatch:.0e} of the inflow")
if mismatch > 1e-4:
    refuse("That is too much: -outlet, -wall and -interface have to cover both parts' surfaces.")

(u, *_, p), when = peak[1].subfunctions, f", t = {peak[2]:.2f} s"
section = Section(water, centre_of(fd.inner(u, u), water), millimetres=1e3)
speed = 1e3 * np.linalg.norm(section.evaluator(water)(u), axis=1)
fields = {f"log₁₀ of the speed in mm/s{when}": np.log10(speed.clip(1e-3 * np.nanmax(speed)))}
fields[f"pore pressure (Pa){when}"] = section.evaluator(brain)(p)
section.draw(fields, counts, "step", settings.output / "head.png")
say(f"wrote fluid.pvd, tissue.pvd and head.png in {settings.output}")
