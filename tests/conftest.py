import sys

import pytest
from firedrake.petsc import PETSc
from mpi4py import MPI

# Those have an environment of their own; see stack/test-fenics.
collect_ignore = ["frontends/fenics"]

# PETSc took pytest's arguments for its own, and would report them as unused.
for name in PETSc.Options().getAll():
    del PETSc.Options()[name]


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    # A rank that fails alone would wait in PETSc's finalization, and the others for it.
    comm = MPI.COMM_WORLD
    if report.failed and comm.size > 1:
        sys.stdout.flush()
        message = f"\n{report.longreprtext}\n{report.nodeid} failed on rank {comm.rank}\n"
        print(message, file=sys.stderr, flush=True)
        comm.Abort(1)
