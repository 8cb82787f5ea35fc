"""Four networks in a pulsating brain, on a spherical shell or on your own Gmsh mesh.

Units are mm, Pa and s. Writes brain.pvd for ParaView.
"""

import firedrake as fd
from _cli import read_settings, recommended, say
from _gmsh import check_tags, read_mesh

from petsc_mpet import gallery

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
for _ in range(settings.steps):
    solver.solve()
    with problem.solution.subfunctions[0].dat.vec_ro as u:
        largest = u.norm(fd.PETSc.NormType.INFINITY)
    count = solver.snes.ksp.getIterationNumber()
    say(f"t = {float(problem.time):.4f}: {count} iterations, displacement {largest:.3g} mm")
    paraview.write(*problem.solution.subfunctions, time=float(problem.time))
    problem.advance()
say(f"wrote brain.pvd in {settings.output}")
