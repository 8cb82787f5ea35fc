"""After Ctrl-C in any function of the package, the next solve is either correct or raises."""

import sys
from contextlib import suppress
from itertools import count

import pytest
from bare import Bare
from firedrake.petsc import PETSc
from helpers import checked_iterations, options
from models import biot

from petsc_mpet import solver_parameters


def interrupted(action, at):
    """Run `action`, and raise KeyboardInterrupt at call number `at` of a function of the package.

    Return whether the action got as far as that call.
    """
    calls = count()

    def interrupt(frame, event, _):
        if event == "call" and "/petsc_mpet/" in frame.f_code.co_filename and next(calls) == at:
            raise KeyboardInterrupt

    sys.setprofile(interrupt)
    with suppress(BaseException):
        action()
    sys.setprofile(None)
    return next(calls) > at


@pytest.mark.sweep("ours-211")
@pytest.mark.parametrize(("method", "stride"), [("ours", 211), ("ours", 13), ("gmres", 101)])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_in_a_second_set_up_and_its_solve(method, stride):
    bare = Bare()
    bare.problem.values.dt.assign(50)
    bare.problem.values.mu.assign(2)
    changed = bare.matrix()
    right = bare.exact(A=changed)
    for at in count(0, stride):
        ksp = bare.ksp(solver_parameters() if method == "ours" else options(method))
        bare.solve(ksp)
        ksp.setOperators(changed)
        if not interrupted(lambda ksp=ksp: bare.solve(ksp), at):
            break
        try:
            assert bare.error(bare.solve(ksp), right) < 1e-6, at
        except PETSc.Error as error:  # PETSc's GMRES leaves its own vectors locked.
            assert method == "gmres" and "locked" in str(error)
        ksp.destroy()
    assert at > 2000


@pytest.mark.parametrize("method", ["ours", "preonly", "gmres"])
@pytest.mark.parametrize("file", ["_krylov/gmres.py", "_solvers/multigrid.py"])
def test_a_firedrake_solver_after_ctrl_c_in_its_iteration(method, file):
    """PETSc locks the right-hand side, which is the SNES's residual, while the KSP solves."""
    problem = biot()
    solver = problem.solver(options(method), constant_jacobian=True)
    solver.solve()

    def interrupt(frame, event, _):
        if event == "call" and frame.f_code.co_filename.endswith(file):
            raise KeyboardInterrupt

    problem.solution.zero()
    problem.values.source.assign(1)
    sys.setprofile(interrupt)
    with suppress(KeyboardInterrupt, PETSc.Error):
        solver.solve()
    was_interrupted = sys.getprofile() is None
    sys.setprofile(None)
    assert was_interrupted and checked_iterations(problem, solver) <= 30
