"""Count the iterations, the communication and the memory of one solve on several numbers of ranks.

    -ranks 1,4,16   the numbers of ranks, which may exceed the number of cores
    -problems LIST  by default footing,brain,reservoir,well,head
    -brain FILE     a Gmsh mesh for `gallery.brain`; by default a spherical shell
    -head FILE      a Gmsh mesh in mm for `gallery.head`; by default an idealized head

Run this without mpiexec, which it calls itself. It needs Linux and mpicc, for `_counters.c`.
Only coarsest multigrid levels may be factored, as on a large mesh. No time is measured.

"collectives" are the reductions, broadcasts and barriers in one iteration, and "messages" are those
that one rank sends in one iteration, on average. Memory is summed over the ranks. "solver" is the
peak of what the solver adds, and "process" includes the mesh and the matrix too. Both leave out
what each process has when it starts, which is given in the last column.
"""

import ctypes
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

FLAGS, sys.argv[1:] = sys.argv[1:], []  # PETSc would report these as unused options.
HEADER = (
    "problem     unknowns  ranks  iterations  collectives  messages"
    "  solver (B/unknown)  process (B/unknown)  start (MB/rank)"
)


def listed(flag: str, default: str) -> list[str]:
    return (FLAGS[FLAGS.index(flag) + 1] if flag in FLAGS else default).split(",")


def launch() -> None:
    """Start one MPI job for each problem and number of ranks. This process never starts MPI."""
    print(HEADER, flush=True)
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")  # Waiting ranks give up their core.
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("_counters.c"), f"{folder}/counters.so"
        subprocess.run(["mpicc", "-shared", "-fPIC", source, "-o", library], check=True)
        for name in listed("-problems", "footing,brain,reservoir,well,head"):
            for ranks in listed("-ranks", "1,4,16"):
                job = (
                    "env",
                    f"LD_PRELOAD={library}",
                    f"MEASURED={name}",
                    sys.executable,
                    __file__,
                    *FLAGS,
                )
                subprocess.run(["mpiexec", "-n", ranks, *job], check=True)


def problem_named(name: str, is_small: bool = False) -> Any:
    import firedrake as fd

    from petsc_mpet import gallery

    (path,) = [""] if is_small else listed(f"-{name}", "")
    if name == "brain":
        return gallery.brain(fd.Mesh(path) if path else gallery.shell_mesh(1 if is_small else 3))
    if path:
        mesh = fd.Mesh(path)
        mesh.coordinates.dat.data_with_halos[:] *= 1e-3
        return gallery.head(mesh)
    sizes = {"footing": (4, 20), "reservoir": (1, 4), "well": (4, 15), "head": (4, 12)}[name]
    return getattr(gallery, name)(sizes[not is_small])


def measure(name: str) -> None:
    import firedrake as fd
    import numpy as np
    from _memory import resident, settled

    import petsc_mpet

    comm, counts = fd.COMM_WORLD, []
    counters = [ctypes.c_double.in_dll(ctypes.CDLL(None), x) for x in ("collectives", "messages")]
    options = petsc_mpet.solver_parameters() | {"pc_mpet_max_factor_size": 0}
    problem_named(name, is_small=True).solver(options).solve()  # Loads all code.
    start = settled(comm)

    problem = problem_named(name)
    matrix = fd.assemble(problem.a, bcs=problem.bcs, mat_type="nest")
    load = fd.assemble(problem.L, bcs=problem.bcs)
    solver = fd.LinearSolver(matrix, solver_parameters=options | {"mat_type": "nest"})
    solver.ksp.setMonitor(lambda *_: counts.append([x.value for x in counters]))
    before = settled(comm)
    solver.solve(problem.solution, load)

    size, peak = problem.space.dim(), resident("VmHWM")
    # The median leaves out the iterations that restart or check the convergence test.
    each = np.median(np.diff(counts, axis=0), axis=0)
    collectives, messages = comm.allreduce(each) / comm.size
    added, whole, start = comm.allreduce(np.array([peak - before, peak - start, start]))
    fd.PETSc.Sys.Print(
        f"{name:10}{size:10}{comm.size:7}{solver.ksp.its:12}{collectives:13.0f}{messages:10.0f}"
        f"{added / size:20.0f}{whole / size:21.0f}{start / comm.size / 1e6:17.0f}"
    )


if "MEASURED" in os.environ:
    measure(os.environ["MEASURED"])
else:
    launch()
