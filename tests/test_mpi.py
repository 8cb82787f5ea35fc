"""The marked tests again, on several ranks."""

import sys

import pytest
from helpers import ROOT, run

PYTEST = sys.executable, "-m", "pytest", "-q", "--color=no", "-p", "no:cacheprovider"
# A test that deadlocks ends with each rank's traceback. The limit leaves time to compile kernels.
WATCHDOG = "-o", "faulthandler_timeout=600", "-o", "faulthandler_exit_on_timeout=true"


@pytest.mark.sweep("2-mpi and not slow")
@pytest.mark.parametrize(
    ("ranks", "marks"), [(2, "mpi and not slow"), (2, "mpi and slow"), (3, "three_ranks")]
)
def test_on_several_ranks(ranks, marks):
    assert " passed" in run(*PYTEST, *WATCHDOG, "-m", marks, ranks=ranks, timeout=3600)


@pytest.mark.slow
def test_a_rank_that_fails_alone_stops_the_others(tmp_path):
    (tmp_path / "conftest.py").write_text((ROOT / "tests/conftest.py").read_text())
    (tmp_path / "test_alone.py").write_text(
        "from mpi4py.MPI import COMM_WORLD as comm\n"
        "def test_alone():\n"
        "    assert comm.rank == 0\n"
        "    comm.barrier()\n"
    )
    with pytest.raises(AssertionError, match="test_alone failed on rank 1"):
        run(*PYTEST, ranks=2, cwd=tmp_path, timeout=300)
