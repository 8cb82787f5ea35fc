"""Measure how the time of petsc_mpet on the footing problem grows with the size of the mesh.

    -n 16,32    the number of cells along each edge of the cube, one number for each mesh

Run it under mpiexec to compare numbers of ranks. "product" is the time of one matrix-vector product
with the operator, and "products" is the time of the set-up and the solve in that unit.
"""

from _harness import OURS, Bench, say
from firedrake.petsc import PETSc

from petsc_mpet import gallery

say(f"{PETSc.COMM_WORLD.size} rank(s)")
say("   N  unknowns  iterations  set-up (s)  solve (s)  product (ms)  products  us/unknown")
for n in PETSc.Options().getIntArray("n", [16, 32]):
    problem = gallery.footing(int(n))
    timing, size = Bench(problem).measure(OURS), problem.space.dim()
    say(
        f"{n:4}{size:10}{timing.iterations:12}{timing.set_up:12.3f}{timing.solve:11.3f}"
        f"{1e3 * timing.product:14.2f}{timing.total / timing.product:10.0f}"
        f"{1e6 * timing.total / size:12.2f}"
    )
