"""A brain in its cerebrospinal fluid: Biot's equations in the tissue, coupled to Stokes flow.

With each heartbeat, blood swells the tissue and drives fluid through the aqueduct and out of the
spinal canal. The mesh is an idealized head, or your own Gmsh mesh. As a check of mass conservation,
each step prints the outflow through the canal and the tissue's rate of swelling (the blood that
enters, less the fluid stored by compression), which must be equal.

Units are SI. Writes fluid.pvd and tissue.pvd for ParaView, and head.png.
"""

from time import perf_counter

from _cli import read_settings, recommended_with_nest, refuse, say

import firedrake as fd
import numpy as np
from _gmsh import UNIT_FLAG, check_known_tags, read_mesh
from _pictures import Section, centre_of

from petsc_mpet import MPETError, gallery

settings = read_settings(
    __doc__,
    n=(6, "number of cells along the radius of the idealized head; at least 4"),
    mesh=("", "Gmsh file to use instead of the idealized head"),
    unit=UNIT_FLAG,
    fluid=(101, "tag of the cells of the fluid"),
    tissue=(102, "tag of the cells of the brain tissue"),
    outlet=((11,), "boundary tags of the opening of the spinal canal, separated by commas"),
    wall=((12,), "boundary tags of the skull and of the cut end of the spinal cord"),
    interface=((13,), "tags of the facets between the fluid and the tissue"),
    steps=(40, "number of time steps of 25 ms; one heartbeat is 40 steps"),
)
mesh = settings.n
if settings.mesh:
    mesh = read_mesh(settings.mesh, settings.unit)
    check_known_tags(mesh, outlet=settings.outlet, wall=settings.wall)
    mesh.coordinates.dat.data[:] *= 1e-3  # From millimetres to metres.
tags = {x: vars(settings)[x] for x in ("fluid", "tissue", "outlet", "wall", "interface")}
INFLOW, STORAGE = 5e-3, 1e-6
try:
    problem = gallery.head(mesh, **tags, inflow=INFLOW, storage=STORAGE)
except MPETError as error:
    refuse(f"A tag does not match the mesh: {error}")
say(f"head: {problem.space.dim()} unknowns")
solver = problem.solver(recommended_with_nest(), constant_jacobian=True, options_prefix="")

velocity, fluid_pressure, *solid = problem.solution.subfunctions
water, brain = (x.function_space().mesh() for x in (velocity, solid[0]))
files = [fd.VTKFile(settings.output / f"{name}.pvd") for name in ("fluid", "tissue")]
dt, volume = float(problem.parameters.dt), fd.assemble(1 * fd.dx(brain))
leaving = fd.dot(velocity, fd.FacetNormal(water)) * fd.ds(settings.outlet, domain=water)
stored = STORAGE * (solid[-1] - problem.previous.subfunctions[-1]) / dt * fd.dx(brain)

# `peak` is the largest outflow so far, with its solution and time, for the picture.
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
        f"outflow {1e6 * outflow:.3f} ml/s, swelling {1e6 * gained:.3f} ml/s"
    )
    if outflow > peak[0]:
        peak = outflow, problem.solution.copy(deepcopy=True), time
    files[0].write(velocity, fluid_pressure, time=time)
    files[1].write(*solid, time=time)
    problem.advance()

say(f"the outflow and the swelling differ by {mismatch:.0e} of the peak inflow of blood")
if mismatch > 1e-4:
    refuse(
        "Mass is not conserved to 1e-4. Check that the tags of -outlet, -wall and -interface "
        "together cover the whole surface of the fluid and of the tissue."
    )

(u, *_, p), when = peak[1].subfunctions, f", t = {peak[2]:.2f} s"
section = Section(water, centre_of(fd.inner(u, u), water), millimetres=1e3)
speed = 1e3 * np.linalg.norm(section.evaluator(water)(u), axis=1)
fields = {f"log₁₀ of the speed in mm/s{when}": np.log10(speed.clip(1e-3 * np.nanmax(speed)))}
fields[f"pore pressure (Pa){when}"] = section.evaluator(brain)(p)
section.draw(fields, counts, "step", settings.output / "head.png")
say(f"wrote fluid.pvd, tissue.pvd and head.png in {settings.output}")
