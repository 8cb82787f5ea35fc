"""One test for each numerical threshold in `petsc_mpet._krylov`, on small systems.

Each test's docstring names the threshold, and says what goes wrong without it. z is the
preconditioned residual. Step 1 of the stopping rule iterates until the estimated error is small,
step 2 checks the backward error, and step 3 measures the error by iterative refinement.
"""

import tracemalloc

import firedrake as fd
import numpy as np
import pytest
from dense import Dense, Reason
from helpers import checked_iterations
from models import spelled

from petsc_mpet._krylov import NewtonStart, refinement
from petsc_mpet._krylov.backward_error import BackwardErrorTest
from petsc_mpet._krylov.fischer import FischerGuess
from petsc_mpet._krylov.gmres import ArnoldiCycle
from petsc_mpet._petsc import Scope
from petsc_mpet._system import Newton, State


def checked(dense, b, rtol=1e-8, **settings):
    """Solve, check the reason and the accuracy guarantee, and return the result."""
    result = dense.solve(b, rtol, **settings)
    assert result.reason == Reason.CONVERGED_RTOL
    assert dense.errors(result.solution, b).max() < 100 * rtol
    return result


def with_component(x, mode, share):
    """Return `x` with its component along a unit vector set to this share of its norm."""
    return x + (share * np.linalg.norm(x) - mode @ x) * mode


def identity():
    dense = Dense(n=4)
    dense.A = dense.B = np.eye(8)
    return dense


# Step 1: the estimate and its targets


def test_another_methods_iterate_with_a_slow_error_is_improved():
    """Without `_PRIOR_INVERSE_NORM`, the small z is taken for the error."""
    dense = Dense(slow=[3e-3])
    exact = dense.random()
    checked(dense, dense.A @ exact, iterate=exact + 1e-4 * dense.modes[:, 0], prior_iterations=10)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_mode_that_shows_late(seed):
    """Without `_SAFETY`, GMRES stops before it finds the mode, and misses the guarantee."""
    dense = Dense(seed, spread=2, slow=[0.1])
    checked(dense, dense.A @ with_component(dense.random(), dense.modes[:, 0], 1e-5))


def test_a_tolerance_of_zero_ends_at_rounding():
    """Without `_MIN_TARGET`, the weights are infinite."""
    dense = Dense()
    b = dense.A @ dense.random()
    result = dense.solve(b, rtol=0)
    assert result.reason == Reason.DIVERGED_BREAKDOWN
    assert dense.errors(result.solution, b).max() < 1e-12


def test_a_very_loose_tolerance_still_gives_a_step():
    """Without `_MAX_TARGET`, the solution is zero."""
    dense = Dense()
    b = dense.A @ dense.random()
    dense.solve(b)
    assert dense.errors(dense.solve(b, rtol=0.5).solution, b).max() < 0.1


# Step 1: GMRES


def test_a_solve_that_is_exact_after_one_iteration():
    """Without `iteration._TINY`, the reduction of the residual is a division by zero."""
    b = np.eye(8)[0]
    result = identity().solve(b)
    assert result.reason > 0 and result.count == 1 and result.solution == pytest.approx(b)


def test_a_field_without_a_load_or_a_coupling():
    """Without `backward_error._TINY`, that field's backward error is 0 / 0."""
    dense = Dense(coupling=0)
    result = dense.solve(dense.random((1, 0)))
    assert result.reason == Reason.CONVERGED_RTOL and not result.solution[dense.n :].any()


@pytest.mark.parametrize("seed", range(3))
def test_a_cycle_ends_when_the_krylov_space_is_invariant(seed):
    """Without `_INVARIANT`, the cycle goes on with basis vectors that are rounding errors."""
    dense = Dense(seed, n=10, spread=1, slow=[0.5])
    z = dense.short(dense.random())
    with Scope() as scope:
        cycle = ArnoldiCycle(dense.system(scope), z, z[None], np.ones(2), 20)
        while not cycle.is_full():
            cycle.step(np.ones(2))
    assert cycle.steps == 2 and cycle.residual_norms().max() < 1e-12


def test_weights_that_make_the_gram_matrix_singular():
    """Without `_MIN_EIGENVALUE`, the square root of the Gram matrix has NaN."""
    dense = Dense(n=5, spread=30)
    z = dense.short(dense.random())
    with Scope() as scope:
        cycle = ArnoldiCycle(dense.system(scope), z, z[None], np.ones(2), 20)
        for _ in range(8):
            cycle.step(np.array([1, 1e-12]))
    assert cycle.residual_norms()[1] < 1e-6


def test_a_cycle_restarts_when_the_weights_have_shifted():
    """Without `_MAX_REWEIGHTING`, this takes 33 iterations instead of 27.

    One network of a thin clamped layer turns out to be nine decades below the other.
    """
    values = dict(mu=7e3, lmbda=2e5, alpha=[0.08, 0.6], storage=[1e-4, 0], exchange=0, dt=3e5)
    problem = spelled(mesh=fd.RectangleMesh(12, 12, 600, 2.5), conductivity=[0.03, 15], **values)
    W, x = problem.space, fd.SpatialCoordinate(problem.space.mesh().unique())
    problem.L = fd.Constant(1e6) * fd.conditional(x[0] < 200, 1, 0) * fd.TestFunctions(W)[3] * fd.dx
    sides = {0: "on_boundary", 2: 4, 3: 2}
    problem.bcs = [fd.DirichletBC(W.sub(i), 0, side) for i, side in sides.items()]
    assert checked_iterations(problem) <= 30


def test_a_cycle_restarts_when_rounding_raises_its_residual():
    """Without `_MAX_GROWTH`, the cycle idles for its full length of 100."""
    dense = Dense(spread=1.01)
    result = dense.solve(dense.A @ dense.random((1, 1e-8)), rtol=1e-14)
    assert result.reason > 0 and result.count <= 25


def test_a_cycle_restarts_when_a_large_guess_has_cancelled():
    """Without `_MAX_CANCELLATION`, the limits follow sizes that are rounding errors."""
    counts = []
    for seed in range(4):
        dense = Dense(seed)
        counts.append(checked(dense, dense.A @ dense.random(), guess=1e12 * dense.random()).count)
    assert max(counts) <= 30


def test_a_cycle_restarts_early_under_an_inexact_preconditioner():
    """Without `_DOMINANT_GAP`, each cycle reduces a recurrence that has left the true residual."""
    dense = Dense(noise=0.1)
    assert checked(dense, dense.A @ dense.random((1, 1e-4)), rtol=1e-5).count <= 55


def test_a_later_solve_saves_the_last_application_of_the_preconditioner():
    """Without `_NEGLIGIBLE_GAP`, z is computed anew although the recurrence is accurate."""
    dense = Dense()
    checked(dense, dense.A @ dense.random())
    dense.applications = 0
    assert checked(dense, dense.A @ dense.random()).count + 1 == dense.applications


def test_a_hopeless_solve_ends_long_before_ksp_max_it():
    """Without `_MIN_GAIN` or `_MAX_IDLE_CYCLES`, it takes all 500 iterations."""
    dense = Dense(softest=1e-14)
    result = dense.solve(dense.A @ dense.random(), restart=10)
    assert result.reason == Reason.DIVERGED_BREAKDOWN and result.count <= 200


def test_a_solve_without_progress_is_predicted_to_be_long():
    """Without `_MIN_LOG_REDUCTION`, the prediction is a division by zero."""
    dense = identity()
    dense.A = np.roll(np.eye(8), 1, axis=0)
    result = dense.solve(np.eye(8)[0], should_abort=lambda count, predicted: predicted > 1000)
    assert result.was_aborted and result.count == 1


# Step 1: rounding


def test_a_guess_that_is_exact_but_for_rounding_mostly_takes_no_iteration():
    """Without `_NEAR_ROUNDING`, `_SPREAD` or `_ROW_ROUNDING`, GMRES iterates on noise.

    The rounding error is estimated from one random sample, which is too small for some systems.
    """
    counts = []
    for seed in range(20):
        dense = Dense(seed, coupling=0, spread=30)
        b = dense.A @ dense.random()
        counts.append(checked(dense, b, guess=dense.exact(b) + 1e-13 * dense.smooth()).count)
    assert np.mean(counts) < 1 and max(counts) <= 3


def test_a_small_solution_does_not_reuse_the_rounding_error_of_a_large_one():
    """Without `_RESAMPLE`, the second solve stops at the rounding error of the first."""
    dense = Dense()
    large = dense.random((1e12, 1e12))
    dense.solve(dense.A @ large, guess=large * (1 + 1e-15))
    checked(dense, dense.A @ dense.random(), restart=3)


def test_a_good_guess_is_kept_under_a_tight_tolerance():
    """Without `_HARMLESS_GUESS`, the guess is discarded and the solve is done twice."""
    dense = Dense()
    b = dense.A @ dense.random()
    assert checked(dense, b, 1e-14, guess=dense.exact(b) + 1e-9 * dense.random()).count <= 16


def test_a_field_that_is_zero_is_measured_only_once():
    """Without `_NO_DIGITS`, each solve repeats the iterative refinement."""
    dense = Dense()
    b = dense.A @ dense.random((1, 0))
    first = dense.solve(b)
    second = dense.solve(b, guess=first.solution)
    assert first.is_measured and second.reason > 0 and not second.is_measured


# Step 2


def test_a_hidden_error_that_is_smoother_than_a_random_one():
    """Without `_ROUGHNESS`, its small residual passes, and the guarantee is missed 30-fold."""
    dense = Dense(n=100, slow=[1, 1, 1, 1, 1, 1e-6])
    smooth = dense.modes[:, 0] + dense.modes[:, dense.n]
    checked(dense, dense.A @ with_component(smooth, dense.modes[:, 5], 1e-5))


def test_a_failed_check_is_not_repeated_more_often_than_needed():
    """Without `_MARGIN`, checks fail narrowly, and each costs a restart."""
    restarts = 0
    for seed in range(12):
        dense = Dense(seed, slow=[1, 1, 1, 1, 1, 1e-9])
        result = checked(dense, dense.A @ with_component(dense.smooth(), dense.modes[:, 5], 1e-5))
        restarts += dense.applications - result.count
    assert restarts <= 155


def test_an_accurate_smooth_solution_passes_at_the_first_check():
    """With a `_ROUGHNESS` of 1, the ordinary error of GMRES is rejected for being rough."""
    dense = Dense(coupling=1e-6, softest=1e-4)
    b = dense.A @ dense.random()
    result = checked(dense, b, guess=dense.exact(b) + 1e-6 * dense.smooth())
    assert dense.applications <= result.count + 2


def test_a_residual_in_any_one_row_is_noticed():
    """With `_SAMPLES` = 1, a few rows get huge weights by chance, and hide the others."""
    dense = Dense(n=300, coupling=0)
    acceptable = dense.random()
    size = dense.norms(dense.A @ acceptable)[0]
    with Scope() as scope:
        system = dense.system(scope)
        test, zero = BackwardErrorTest(system), dense.short(0 * acceptable)
        for r in 10 * size * np.eye(2 * dense.n)[: dense.n]:
            norms = test.weighted_norms(system, dense.short(r))
            assert test.excess(system, norms, zero, dense.norms(acceptable), np.zeros(2))[0] > 1


# Step 3


def test_a_slow_solve_has_its_error_measured():
    """Without `_MANY_ITERATIONS`, a slower mode stays hidden and the guarantee is missed."""
    dense = Dense(spread=100, slow=[1e-4])
    checked(dense, dense.A @ with_component(dense.random(), dense.modes[:, 0], 1e-5))


def test_a_slow_solve_of_another_method_has_its_error_measured():
    """Without `_PRIOR_ITERATION_WEIGHT` or `_MIN_REDUCTION`, the slow mode stays hidden."""
    dense = Dense(slow=[3e-3])
    checked(
        dense,
        dense.A @ with_component(dense.random(), dense.modes[:, 0], 3e-6),
        prior_iterations=120,
    )


@pytest.mark.parametrize(
    ("contraction", "recurred_share", "is_rounding"),
    [(1.5, 0.01, True), (10, 0.01, False), (1.5, 1, False)],
    ids=["rounding", "still shrinking", "weak preconditioner"],
)
def test_a_large_error_is_accepted_only_if_it_is_rounding(contraction, recurred_share, is_rounding):
    """Without `_MIN_CONTRACTION` or `_NOISE_RATIO`, an error that can be removed is accepted."""
    dense = Dense()
    exact, z = dense.random(), dense.random((1e-6, 1e-6))
    with Scope() as scope:
        test = dense.iteration(scope, dense.A @ exact).test
        test.note_recurrence(recurred_share * dense.norms(z))
        test.evaluate(dense.short(z), dense.short(exact))
    errors = 1e-3 * dense.norms(exact)
    assert refinement.is_conclusive(test, errors, contraction * errors) == is_rounding


def test_a_normal_count_of_minres_does_not_cause_refinement():
    """With a `_PRIOR_ITERATION_WEIGHT` of 1, a well-conditioned solve pays for step 3."""
    dense = Dense()
    exact = dense.random()
    result = checked(
        dense, dense.A @ exact, iterate=exact + 1e-7 * dense.random(), prior_iterations=70
    )
    assert not result.is_measured and result.count <= 78


def test_the_error_of_a_zero_field_is_measured_only_loosely():
    """With an `_ACCURACY` of 0, refinement solves for a rounding error to many digits."""
    dense = Dense(softest=1e-4)
    result = dense.solve(dense.A @ dense.smooth((1, 0)), rtol=1e-11)
    assert result.reason == Reason.CONVERGED_ATOL and result.count <= 30


def test_a_solution_without_correct_digits_is_not_converged():
    """Without `_SINGULAR_ERROR`, the reason is `CONVERGED_ATOL`."""
    dense = Dense(softest=1e-14, spread=30)
    assert dense.solve(dense.random()).reason == Reason.DIVERGED_BREAKDOWN


# Newton's method


def later_newton_step(state, tolerance):
    """Return the `newton` argument of `Dense.solve`, for Newton's second step from zero.

    `tolerance` is Newton's absolute tolerance on the residual.
    """
    return State(state, Newton(step=1, atol=tolerance)), NewtonStart(0 * state, 1)


def test_a_newton_step_below_the_estimate_of_rounding_is_not_zero():
    """Without `_MIN_NEWTON_ITERATIONS`, the step is zero and Newton's method stalls."""
    dense = Dense()
    b = dense.A @ dense.random((1e-17, 1e-17))
    result = dense.solve(b, newton=later_newton_step(dense.random(), 1e-30))
    assert result.reason > 0 and dense.errors(result.solution, b).max() < 0.5


def test_a_newton_step_rarely_leaves_a_residual_above_newtons_tolerance():
    """Without `_NEWTON_SHARE` or `_FORCING_MARGIN`, a third of these cost another Newton step."""
    misses = 0
    for seed, share in enumerate(np.geomspace(3e-3, 0.3, 12)):
        dense = Dense(seed)
        b, state = dense.A @ dense.smooth(), dense.random((1e4, 1e4))
        tolerance = share * np.linalg.norm(b)
        dense.solve(dense.A @ dense.random())
        step = dense.solve(b, newton=later_newton_step(state, tolerance)).solution
        misses += np.linalg.norm(b - dense.A @ step) > tolerance
    assert misses <= 2


def test_a_newton_step_for_a_residual_of_zero():
    """Without `tolerances._TINY`, the forcing term is 0 / 0."""
    dense = Dense()
    result = dense.solve(np.zeros(2 * dense.n), newton=later_newton_step(dense.random(), 0))
    assert result.reason > 0 and not result.solution.any()


# The initial guess from earlier solves


def test_a_full_history_makes_room_and_keeps_the_latest_solutions():
    """With a `_KEPT` of 1 the history overflows, and with a small one it forgets the motion."""
    dense = Dense()
    solution, drift, counts = dense.random(), dense.random(), []
    for step in range(20):
        b = dense.A @ (solution + step * drift + dense.random((1e-4, 1e-4)))
        counts.append(checked(dense, b, history=6).count)
    assert max(counts[3:]) <= 0.6 * counts[0]


def test_a_history_of_nearly_dependent_corrections():
    """Without `_INDEPENDENT`, the projection divides by eigenvalues that are rounding errors."""
    dense, allowed = Dense(), np.ones(2)
    first, second = dense.random(), dense.random()
    with Scope() as scope:
        system = dense.system(scope)
        history = FischerGuess(20, system)
        for weight in np.linspace(0, 1, 20):
            d = first + weight * second + 1e-8 * dense.random()
            history.add(system, dense.short(d), dense.short(dense.B @ (dense.A @ d)), allowed)
        wanted = dense.random()
        z = dense.B @ (dense.A @ wanted)
        d, left = map(dense.from_short, history.project(system, dense.short(z), allowed))
    assert np.linalg.norm(left) < np.linalg.norm(z)
    assert left == pytest.approx(z - dense.B @ (dense.A @ d), abs=1e-10)


def test_a_history_that_has_misled_a_solve_is_dropped():
    """Without `_MAX_LINEAR_GAP`, each later solve starts from the outdated images again."""
    dense = Dense()
    b = dense.A @ dense.random()
    checked(dense, b, history=10)
    dense.A, dense.record.unchanged = 1.5 * dense.A, False
    counts = [checked(dense, b, history=10).count for _ in range(3)]
    assert counts[-1] <= 1


def test_compressing_the_history_needs_little_memory():
    """With `_SLICES` = 1, the temporary array is a third of the whole history."""
    dense, allowed = Dense(n=500), np.ones(2)
    with Scope() as scope:
        system = dense.system(scope)
        history, vectors = (
            FischerGuess(12, system),
            [dense.short(dense.random()) for _ in range(13)],
        )
        for x in vectors[:-1]:
            history.add(system, x, x, allowed)
        tracemalloc.start()
        history.add(system, vectors[-1], vectors[-1], allowed)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert history.count < 12 and peak < 4 * vectors[0].nbytes
