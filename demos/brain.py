"""Four networks in a pulsating brain, on a spherical shell or on your own Gmsh mesh.

Units are mm, Pa and s. Writes brain.pvd for ParaView.
"""

import sys
from pathlib import Path

import firedrake as fd
from _cli import read_settings, recommended, say

from petsc_mpet import MPETError, gallery

settings = read_settings(
    __doc__,
    refinement=(2, "of the shell; each level has eight times the cells"),
    mesh=("", "a Gmsh file, in mm, in place of the shell"),
    skull=((1,), "the mesh's tags for the outer surface"),
    ventricles=((2,), "the mesh's tags for the inner surface"),
    steps=(8, "time steps; 80 make a heartbeat"),
    exchange=(1e-6, "exchange coefficient"),
)
if settings.mesh and not Path(settings.mesh).is_file():
    sys.exit(f"-mesh {settings.mesh}: there is no such file")
mesh = fd.Mesh(settings.mesh) if settings.mesh else gallery.shell_mesh(settings.refinement)
try:
    problem = gallery.brain(
        mesh, skull=settings.skull, ventricles=settings.ventricles, exchange=settings.exchange
    )
except MPETError as error:
    sys.exit(str(error))
solver = problem.solver(recommended(), constant_jacobian=True, options_prefix="")
paraview = fd.VTKFile(settings.output / "brain.pvd")

say(f"brain: {problem.space.dim()} unknowns")
for _ in range(settings.steps):
    solver.solve()
    say(f"t = {float(problem.time):.4f}: {solver.snes.ksp.getIterationNumber()} iterations")
    paraview.write(*problem.solution.subfunctions, time=float(problem.time))
    problem.advance()
say(f"wrote brain.pvd in {settings.output}")
