"""Measure the wall-clock time and the peak memory of a whole brain simulation, with assembly.

    -mesh FILE     a Gmsh mesh in mm; boundary tag 2 is the ventricles, and all others the skull
    -steps 80      the number of time steps
    -peers nest    the mat_type for the direct solvers: nest, aij, or nest,aij; none skips them

Run this on one MPI rank. Each row of the table runs in a separate process, which compiles its
kernels before the clock starts. The columns give the seconds until the solver has been created
("made"), until the first step has ended and until the last step has ended, then the seconds spent
in the solver without assembly, and the peak memory of the process.
"""

import os
import subprocess
import sys
from time import perf_counter
from typing import Any

import firedrake as fd
from _harness import DIRECT, OURS, say, solver_seconds
from _memory import resident
from firedrake.petsc import PETSc

from petsc_mpet import gallery

given = PETSc.Options()
SOLVERS = {"petsc_mpet": OURS} | {name: settings[0] for name, settings in DIRECT.items()}
PETSc.Log.begin()


def clocked(mesh: Any, options: dict[str, Any], steps: int) -> list[float]:
    """Run the simulation, and return the four times of a row of the table, in seconds."""
    skull = tuple(int(tag) for tag in mesh.exterior_facets.unique_markers if tag != 2)
    problem, before, start = gallery.brain(mesh, skull=skull), solver_seconds(), perf_counter()
    solver = problem.solver(options, constant_jacobian=True, appctx={})
    times = [perf_counter() - start]
    for _ in range(steps):
        solver.solve()
        problem.advance()
        times.append(perf_counter() - start)
    return [*times[:2], times[-1], solver_seconds() - before]


def row(name: str, mat_type: str) -> None:
    options = SOLVERS[name].options | {"mat_type": mat_type}
    clocked(gallery.shell_mesh(1), options, 1)
    times = clocked(fd.Mesh(given.getString("mesh")), options, given.getInt("steps", 80))
    say(
        f"{name:16}{mat_type:5}", *(f"{x:10.1f}" for x in times), f"{resident('VmHWM') / 1e9:10.2f}"
    )


if not given.hasName("mesh") or fd.COMM_WORLD.size > 1:
    raise SystemExit(__doc__)
if given.hasName("row"):
    row(list(SOLVERS)[given.getInt("row")], given.getString("matrix"))
else:
    titles = "made (s)", "first (s)", "last (s)", "solving", "peak (GB)"
    say(f"{'':21}", *(f"{title:>10}" for title in titles))
    for k in range(len(SOLVERS)):
        for kind in (given.getString("peers", "nest") if k else "aij,nest").split(","):
            command = [sys.executable, *sys.argv, "-row", str(k), "-matrix", kind]
            if kind != "none":
                subprocess.run(command, env=dict(os.environ), check=True)
