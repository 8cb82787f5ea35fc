"""A thousand steps and two hundred solvers, in a process of their own so that memory tells."""

import gc
import re
import tempfile
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc
from helpers import options
from mpi4py import MPI

from petsc_mpet import gallery

# Under MPI, PETSc loses a vector for good if Python collects it during PETSc's own clean-up.
gc.disable()
PETSc.Log.begin()
problems = [gallery.square(6, lmbda=1e3, clamped="on_boundary") for _ in range(2)]
problems[1].bcs.pop()
solvers = [problem.solver(options()) for problem in problems]
comm = fd.COMM_WORLD


def footprint():
    """Return resident pages, living PETSc objects, and the number of the next communicator."""
    gc.collect()
    PETSc.garbage_cleanup(problems[0].space.comm)
    with tempfile.TemporaryDirectory() as folder:
        viewer = PETSc.Viewer().createASCII(comm.bcast(f"{folder}/log"), comm=comm)
        PETSc.Log.view(viewer)
        viewer.destroy()
        log = comm.bcast(Path(folder, "log").read_text() if comm.rank == 0 else None)
    table = log.split("Object Type")[1].split("=====")[0]
    rows = re.findall(r"^\s*(\D+?)\s+(\d+)\s+(\d+)\s*$", table, re.MULTILINE)
    living = {name: int(made) - int(destroyed) for name, made, destroyed in rows}
    # MPI hands out the lowest free numbers, so the last of many tells how many are taken.
    probes = [MPI.COMM_SELF.Dup() for _ in range(100)]
    number = probes[-1].py2f()
    for probe in probes:
        probe.Free()
    return int(Path("/proc/self/statm").read_text().split()[1]), living, number


def assert_flat(action, count):
    for step in range(20):
        action(step)
    pages, *handles = footprint()
    for step in range(count):
        action(step)
        if step % 20 == 0:
            gc.collect()
    later_pages, *later_handles = footprint()
    assert later_handles == handles, (handles, later_handles)
    assert later_pages <= 1.05 * pages, (pages, later_pages)


def step_on(step):
    which = step % 10 == 1
    problems[which].parameters.dt.assign(1 + step % 7)
    problems[which].parameters.mu.assign(1 + step // 10 % 2)
    solvers[which].solve()
    problems[which].advance()


assert_flat(step_on, 1000)
assert_flat(lambda step: problems[step % 2].solver(options()).solve(), 200)
print("flat")
