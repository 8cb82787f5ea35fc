"""Set-up for a run on several ranks, and for one in several processes with `-n`."""

import fcntl
import gc
import os
import sys

import pytest

# Those have an environment of their own; see stack/test-fenics.
collect_ignore = ["frontends/fenics"]
# The tests' meshes are so small that kernels take longer to optimise than to run.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")
# UFL makes millions of small objects, and looking through them would take a sixth of the time.
gc.set_threshold(100_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Apply the marks that name some of a test's cases."""
    for item in items:
        if not _is_named(item, "sweep"):
            item.add_marker("slow")
    if "mpi" in config.option.markexpr:
        items[:] = [item for item in items if _is_named(item, "mpi")]


def _is_named(item, mark):
    ids = getattr(item.get_closest_marker(mark), "args", None)
    return not ids or item.callspec.id in ids


def pytest_collection_finish():
    # Not at import: a process that has started MPI cannot start pytest's workers.
    from firedrake.petsc import PETSc

    # PETSc took pytest's arguments for its own, and would report them as unused.
    for name in PETSc.Options().getAll():
        del PETSc.Options()[name]


@pytest.fixture
def without_hypre(monkeypatch):
    from firedrake.petsc import PETSc

    class Lacking(PETSc.Sys):
        hasExternalPackage = staticmethod(lambda name: name != "hypre")

    monkeypatch.setattr(PETSc, "Sys", Lacking)


@pytest.fixture(autouse=True)
def _cores(request, tmp_path_factory):
    """Hold the other workers back while a test starts several ranks, which wait by spinning."""
    if not hasattr(request.config, "workerinput"):
        yield
        return
    ranks = getattr(request.node, "callspec", None) and request.node.callspec.params.get("ranks")
    folder = tmp_path_factory.getbasetemp().parent
    with open(folder / "queue", "w") as queue, open(folder / "cores", "w") as cores:
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(cores, fcntl.LOCK_EX if (ranks or 1) > 1 else fcntl.LOCK_SH)
        fcntl.flock(queue, fcntl.LOCK_UN)
        yield


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    # A rank that fails alone would wait in PETSc's finalization, and the others for it.
    comm = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
    if report.failed and comm is not None and comm.size > 1:
        sys.stdout.flush()
        message = f"\n{report.longreprtext}\n{report.nodeid} failed on rank {comm.rank}\n"
        print(message, file=sys.stderr, flush=True)
        comm.Abort(1)
