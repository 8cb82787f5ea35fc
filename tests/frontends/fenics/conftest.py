import sys

import pytest
from mpi4py import MPI


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    # A rank that fails alone would leave the others waiting.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(f"\n{report.longreprtext}\n{report.nodeid} failed", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(1)
