"""The convergence test and the three steps of the stopping rule, on small dense systems.

Step 1 iterates until the estimated error is small, step 2 checks the backward error, and step 3
measures the error by iterative refinement.
"""

import numpy as np
import pytest
from dense import Dense, Reason
from petsc4py import PETSc

from petsc_mpet._krylov import Tolerances
from petsc_mpet._krylov.convergence import ConvergenceTest
from petsc_mpet._krylov.progress import Progress, Stop
from petsc_mpet._krylov.steps import (
    check_backward_error,
    is_in_doubt,
    iterate_until_error_is_small,
    measure_error,
)
from petsc_mpet._petsc import Scope

pytestmark = pytest.mark.mpi


@pytest.fixture
def scope():
    with Scope() as scope:
        yield scope


def distributed(**properties):
    return Dense(comm=PETSc.COMM_WORLD, **properties)


def step_1(iteration):
    return iterate_until_error_is_small(iteration, Progress(iteration))


def errors_of(dense, iteration, b):
    return dense.errors(iteration.tolerances.solution(iteration.correction), b)


def convergence_test(dense, scope, exact, error, guess=None, rtol=1e-8):
    """Return the test for the iterate `exact` − `error`."""
    system, rows = dense.system(scope), dense.rows
    guess = np.zeros_like(exact) if guess is None else guess
    tolerances = Tolerances(system, (dense.A @ exact)[rows], rtol, guess=guess[rows])
    test = ConvergenceTest(system, tolerances, dense.record, system.precondition(tolerances.rhs))
    test.evaluate(dense.short(dense.B @ (dense.A @ error)), dense.short(exact - error - guess))
    return test


# ConvergenceTest


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e9)], ids=str)
@pytest.mark.parametrize(
    ("error", "is_met"), [((1e-11, 1e-11), True), ((2e-6, 0), False), ((0, 2e-6), False)], ids=str
)
def test_each_field_is_tested_in_its_own_units(scope, units, error, is_met):
    dense = distributed(units=units)
    error = dense.random(error)
    test = convergence_test(dense, scope, dense.random(), error)
    assert test.is_met() == is_met
    assert (test.estimated_errors() >= dense.norms(error)).all()


def test_a_small_change_is_tested_relative_to_itself(scope):
    dense = distributed()
    exact, error = dense.random(), dense.random((1e-11, 1e-11))
    assert convergence_test(dense, scope, exact, error).is_met()
    guess = exact + dense.random((1e-8, 1e-8))
    assert not convergence_test(dense, scope, exact, error, guess).is_met()


def test_a_residual_at_rounding_level_passes_once_rounding_is_sampled(scope):
    dense = distributed()
    exact = dense.random()
    test = convergence_test(dense, scope, exact, dense.random((1e-17, 1e-17)), rtol=1e-20)
    assert test.is_near_rounding() and not test.is_met()
    test.allow_for_rounding(dense.short(exact))
    assert test.is_met() and test.rounding_exceeds_guarantee()


def test_tightening_lasts_until_it_is_reset(scope):
    dense = distributed()
    test = convergence_test(dense, scope, dense.random(), dense.random((1e-12, 1e-12)))
    test.tighten(10)
    assert test.excess(test.residuals) >= 10
    test.reset_tightening()
    assert test.is_met()


# Step 1


@pytest.mark.parametrize("restart", [100, 5])
def test_step_1_gets_a_tiny_field_right(scope, restart):
    dense = distributed(units=(1e-6, 1e9))
    b = dense.A @ dense.random((1, 1e-4))
    iteration = dense.iteration(scope, b, restart=restart)
    stop, r = step_1(iteration)
    assert stop is Stop.SMALL_ERROR and iteration.counter.count <= 30
    assert errors_of(dense, iteration, b).max() < 1e-6
    expected = b - dense.A @ dense.from_short(iteration.correction)
    assert dense.from_short(r) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("limits", "stop", "count"),
    [
        ({"max_it": 4}, Stop.MAX_IT, 4),
        ({"max_it": 9, "prior_iterations": 6}, Stop.MAX_IT, 9),
        ({"should_abort": lambda count, _: count == 3}, Stop.MAX_IT, 3),
        ({"atol": 1e3}, Stop.ATOL, 0),
        ({"atol": 1e3, "min_it": 2}, Stop.ATOL, 2),
    ],
)
def test_step_1_obeys_the_limits(scope, limits, stop, count):
    dense = distributed()
    iteration = dense.iteration(scope, dense.A @ dense.random(), **limits)
    assert (step_1(iteration).stop, iteration.counter.count) == (stop, count)


def test_step_1_reports_a_guess_that_hides_the_solution(scope):
    dense = distributed()
    b, guess = dense.A @ dense.random(), dense.random((1e15, 1e15))
    assert step_1(dense.iteration(scope, b, guess=guess)).stop is Stop.GUESS_TOO_LARGE
    result = dense.solve(b, guess=guess)
    assert result.reason == Reason.CONVERGED_RTOL and dense.errors(result.solution, b).max() < 1e-6


# Step 2


def test_step_2_accepts_an_accurate_iterate(scope):
    dense = distributed(units=(1e-6, 1e9))
    iteration = dense.iteration(scope, dense.A @ dense.random())
    assert check_backward_error(iteration, step_1(iteration).residual).is_small
    assert not is_in_doubt(iteration)


def test_step_2_finds_the_error_that_the_preconditioner_hides(scope):
    dense = distributed(coupling=0)
    hidden = dense.modes[:, dense.n + 30]
    dense.B -= (1 - 1e-9) * np.outer(hidden, hidden @ dense.B)
    b = dense.A @ (dense.smooth() + 1e-2 * hidden)
    iteration = dense.iteration(scope, b)
    stop, r = step_1(iteration)
    assert stop is Stop.SMALL_ERROR and errors_of(dense, iteration, b)[1] > 1e-3

    found = check_backward_error(iteration, r)
    assert not found.is_small and found.worst_equation == 1
    assert not iteration.test.is_met()
    assert "the equation for the pressure" in dense.solve(b, max_it=iteration.counter.count).failure


# Step 3


def test_step_3_measures_and_removes_the_error(scope):
    dense = distributed()
    exact = dense.random()
    iteration = dense.iteration(scope, dense.A @ exact)
    r = step_1(iteration).residual
    before = dense.norms(dense.from_short(iteration.correction) - exact)

    measurement = measure_error(iteration, r)
    assert measurement.is_conclusive and not measurement.misses_guarantee
    assert measurement.errors == pytest.approx(before, rel=0.1)
    assert (dense.norms(dense.from_short(iteration.correction) - exact) < before / 5).all()


def test_step_3_is_inconclusive_without_iterations_to_spare(scope):
    dense = distributed()
    iteration = dense.iteration(scope, dense.A @ dense.random(), max_it=5)
    measurement = measure_error(iteration, step_1(iteration).residual)
    assert measurement.errors is None and not measurement.is_conclusive


# The converged reason


def test_nan_is_reported():
    dense = distributed()
    dense.A[3, 3] = np.nan
    result = dense.solve(dense.random())
    assert result.reason == Reason.DIVERGED_NANORINF and np.isnan(result.errors).all()


def test_a_system_without_a_solution_is_called_singular():
    dense = distributed()
    null = dense.modes[:, 0]
    dense.A -= np.outer(null, null @ dense.A)
    result = dense.solve(dense.random())
    assert result.reason == Reason.DIVERGED_BREAKDOWN
    assert all(words in result.failure for words in ("singular", "boundary condition", "nullspace"))
