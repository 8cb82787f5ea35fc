"""Four networks in a pulsating brain, on a spherical shell or on your own Gmsh mesh.

Units are mm, Pa and s. Writes brain.pvd for ParaView, and brain.png.
"""

from pathlib import Path
from time import perf_counter

from _cli import FIRST_RANK, read_settings, recommended, say

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from _gmsh import check_tags, read_mesh
from mpi4py import MPI

from petsc_mpet import gallery


def draw(state: fd.Function, time: float, counts: list[int], path: Path) -> None:
    """Draw |u| and the extracellular pressure on a sagittal plane through the motion."""
    u, _, extracellular, *_ = state.subfunctions
    mesh = u.function_space().mesh()
    vertices = mesh.coordinates.dat.data_ro
    low = [mesh.comm.allreduce(x.min(initial=np.inf), MPI.MIN) for x in vertices.T]
    high = [mesh.comm.allreduce(x.max(initial=-np.inf), MPI.MAX) for x in vertices.T]
    weight, dx = fd.inner(u, u), fd.dx(degree=2)
    x = fd.assemble(fd.SpatialCoordinate(mesh)[0] * weight * dx) / (fd.assemble(weight * dx) or 1)
    y, z = np.meshgrid(*np.linspace(low, high, 240).T[1:])
    points = np.column_stack([np.full(y.size, x), y.ravel(), z.ravel()])
    at = fd.PointEvaluator(mesh, points, missing_points_behaviour="ignore", tolerance=1e-6).evaluate
    fields = {"displacement (µm)": 1e3 * np.linalg.norm(at(u), axis=1)}
    fields["extracellular pressure (Pa)"] = at(extracellular)
    if not FIRST_RANK:
        return
    figure, (*planes, steps) = plt.subplots(1, 3, figsize=(13, 3.3), layout="constrained")
    for plane, (name, values) in zip(planes, fields.items(), strict=True):
        figure.colorbar(plane.pcolormesh(y, z, values.reshape(y.shape)), shrink=0.8)
        plane.set(
            title=f"{name}, t = {time:.2f} s", xlabel="y (mm)", ylabel="z (mm)", aspect="equal"
        )
    steps.bar(np.arange(len(counts)) + 1, counts)
    steps.set(title="iterations", xlabel="step")
    figure.savefig(path, dpi=90)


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
solver = problem.solver(recommended(), constant_jacobian=True, options_prefix="")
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
