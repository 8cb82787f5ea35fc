"""The marked tests again, on several ranks."""

import sys

import pytest
from helpers import run


@pytest.mark.parametrize(("ranks", "mark"), [(2, "mpi"), (3, "three_ranks")])
def test_on_several_ranks(ranks, mark):
    # Under mpi4py's launcher, a rank that fails stops the others rather than leave them waiting.
    pytest_run = (
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-xq",
        "--color=no",
        "-p",
        "no:cacheprovider",
        "-m",
        mark,
    )
    assert " passed" in run(sys.executable, *pytest_run, ranks=ranks)
