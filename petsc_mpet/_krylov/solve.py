"""`solve_to_tolerance`, which runs the three steps of the stopping rule in `steps.py`.

1. Iterate with GMRES until the estimated error of each field is small.
2. Check the backward error, and return to step 1 with lower limits if it is too large.
3. If the estimate is in doubt, measure the error by iterative refinement.
"""

from .cache import SystemRecord
from .iteration import Iteration, Monitor
from .limits import IterationCounter, Limits
from .progress import Progress, Stop
from .result import Outcome, Result, result_after_nan, result_of
from .steps import check_backward_error, is_in_doubt, iterate_until_error_is_small, measure_error
from .system import System
from .tolerances import Tolerances


def solve_to_tolerance(
    system: System, tolerances: Tolerances, limits: Limits, record: SystemRecord, monitor: Monitor
) -> Result:
    """Solve until every field is as accurate as `tolerances` asks, or that proves impossible.

    `record` has the measurements of earlier solves with this operator and preconditioner, and is
    updated for later solves. `monitor` is called for the initial guess and after each iteration.

    The steps run a second time in two cases. If the initial guess is so large that its rounding
    error hides the solution, they start again from zero. If the solve has started from a much
    larger previous result, they start again from the solution.
    """
    counter = IterationCounter(limits, tolerances.is_newton_step)
    try:
        iteration = Iteration(system, tolerances, record, counter, monitor)
        iteration.report()
        outcome = _take_steps(iteration)
        if outcome.stop is Stop.GUESS_TOO_LARGE:
            tolerances.discard_guess()
            iteration = Iteration(system, tolerances, record, counter, monitor)
            outcome = _take_steps(iteration)
        elif outcome.stop is Stop.SMALL_ERROR and tolerances.previous_result_is_large(
            iteration.correction
        ):
            # None of the tests can detect the rounding error in the large start's residual, so
            # compute the residual of the solution from scratch.
            tolerances.move_start(iteration.correction)
            record.roundoff = None
            iteration = Iteration(system, tolerances, record, counter, monitor)
            outcome = _take_steps(iteration)
    except FloatingPointError:
        return result_after_nan(system, tolerances, counter)
    return result_of(iteration, outcome)


def _take_steps(iteration: Iteration) -> Outcome:
    """Repeat steps 1 and 2 until both pass. Take step 3 at most once, and then recheck both."""
    progress, backward_error, measurement = Progress(iteration), None, None
    while True:
        stop, r = iterate_until_error_is_small(iteration, progress, measurement is not None)

        if stop is Stop.SMALL_ERROR:
            backward_error = check_backward_error(iteration, r)
            if backward_error.is_small and (measurement is not None or not is_in_doubt(iteration)):
                break
            obstacle = progress.assess()
            if obstacle is None and not backward_error.is_small:
                continue  # Step 2 has lowered the limits that step 1 has to meet.
            stop = obstacle or Stop.IN_DOUBT

        if stop not in (Stop.IN_DOUBT, Stop.STAGNATION) or measurement is not None:
            break
        measurement = measure_error(iteration, r)
        if not measurement.is_conclusive:
            break
        progress.forget_stagnation()
    return Outcome(stop, backward_error, measurement)
