"""Fixtures for the FEniCS tests, which stack/test-fenics and stack/test-dolfinx run under MPI."""

import gc
import sys

import pytest
from mpi4py import MPI


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    # Abort all ranks, because a rank that fails alone would leave the others waiting.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\n{report.longreprtext}\n{report.nodeid} failed", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(1)


class Collector:
    """Runs the garbage collector on chosen ranks, and tracks which MPETPCs are alive."""

    def __init__(self):
        self.pcs = set()
        """The `id` of each MPETPC that has been created and not yet destroyed."""

    def run_on(self, rank):
        """Collect garbage on this rank only, and check that all ranks still have as many PCs."""
        comm = MPI.COMM_WORLD
        if comm.rank == rank % comm.size:
            gc.collect()
        assert len(set(comm.allgather(len(self.pcs)))) == 1

    def run_on_all(self):
        gc.collect()


@pytest.fixture
def collector(monkeypatch):
    """Turn automatic garbage collection off, and give the test control of it."""
    from petsc_mpet import MPETPC

    found, create, destroy = Collector(), MPETPC.create, MPETPC.destroy

    def noting_creation(context, pc):
        found.pcs.add(id(context))
        create(context, pc)

    def noting_destruction(context, pc):
        found.pcs.discard(id(context))
        destroy(context, pc)

    monkeypatch.setattr(MPETPC, "create", noting_creation)
    monkeypatch.setattr(MPETPC, "destroy", noting_destruction)
    gc.collect()
    gc.disable()
    yield found
    gc.enable()
