"""The `Result` of a solve: its solution, PETSc's converged reason, and the cause of a failure.

The reason follows from the three steps of the stopping rule in `steps.py`: the iteration, the check
of the backward error, and the measurement of the error by iterative refinement.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .iteration import Iteration
from .limits import IterationCounter
from .progress import Stop
from .steps import BackwardError, Measurement
from .system import System
from .tolerances import Tolerances

_Reason = PETSc.KSP.ConvergedReason
_CAUSES = {
    _Reason.DIVERGED_MAX_IT: "ksp_max_it was reached",
    _Reason.DIVERGED_DTOL: "the residual has grown by more than the factor ksp_divtol",
    _Reason.DIVERGED_BREAKDOWN: (
        "further iterations do not reduce the error. The system may be singular, so that it needs "
        "a boundary condition or its nullspace; rounding errors may not allow this ksp_rtol; or "
        "the preconditioner may be too weak"
    ),
}


@dataclass(frozen=True)
class Outcome:
    """The latest result of each step. A step that was never taken has None."""

    stop: Stop
    backward_error: BackwardError | None
    measurement: Measurement | None


@dataclass(frozen=True)
class Result:
    """What `solve_to_tolerance` returns."""

    reason: int
    """PETSc's converged reason."""
    solution: NDArray
    correction: NDArray
    """The solution minus the vector that the iteration started from, on all of this rank's rows."""
    count: int
    """The number of iterations, including `Limits.prior_iterations`."""
    residual_norm: float
    meets_atol: bool
    errors: NDArray
    """Each field's error relative to the result; NaN if the iteration has produced NaN."""
    is_measured: bool
    """Whether iterative refinement has measured `errors`, which are otherwise estimates."""
    failure: str | None
    """Why the solve has not converged, as a sentence without its full stop."""
    was_aborted: bool
    """Whether `Limits.should_abort` has stopped the solve."""


def result_of(iteration: Iteration, outcome: Outcome) -> Result:
    test, reason = iteration.test, _converged_reason(iteration, outcome)
    measured = None if outcome.measurement is None else outcome.measurement.errors
    errors = test.relative(test.estimated_errors() if measured is None else measured)
    failure = None
    if reason < 0:
        failure = f"{_shortfall(iteration, outcome.backward_error, errors)}, and {_CAUSES[reason]}"
    return Result(
        reason=reason,
        solution=iteration.tolerances.solution(iteration.correction),
        correction=iteration.system.expand(iteration.correction),
        count=iteration.counter.count,
        residual_norm=iteration.residual_norm,
        meets_atol=iteration.meets_atol(),
        errors=errors[:, 0],
        is_measured=measured is not None,
        failure=failure,
        was_aborted=iteration.counter.was_aborted and reason < 0,
    )


def result_after_nan(system: System, tolerances: Tolerances, counter: IterationCounter) -> Result:
    """Return the result of a solve that has produced NaN or infinity. The solution is the start."""
    zero = np.zeros_like(tolerances.rhs)
    return Result(
        reason=_Reason.DIVERGED_NANORINF,
        solution=tolerances.solution(zero),
        correction=system.expand(zero),
        count=counter.count,
        residual_norm=np.inf,
        meets_atol=False,
        errors=np.full(len(system.names), np.nan),
        is_measured=False,
        failure=None,
        was_aborted=counter.was_aborted,
    )


def _converged_reason(iteration: Iteration, outcome: Outcome) -> int:
    if outcome.stop is Stop.ATOL:
        return _Reason.CONVERGED_ATOL
    if outcome.stop is Stop.DIVERGENCE:
        return _Reason.DIVERGED_DTOL
    if outcome.stop is Stop.SMALL_ERROR:
        measured_a_miss = outcome.measurement is not None and outcome.measurement.misses_guarantee
        if not (measured_a_miss or iteration.test.rounding_exceeds_guarantee()):
            return _Reason.CONVERGED_RTOL
        # An error that rounding makes unavoidable still counts as converged, unless the requested
        # accuracy is below the machine precision.
        if iteration.tolerances.guaranteed[0] >= np.finfo(float).eps:
            return _Reason.CONVERGED_ATOL
    return _Reason.DIVERGED_MAX_IT if iteration.counter.is_exhausted else _Reason.DIVERGED_BREAKDOWN


def _shortfall(iteration: Iteration, backward_error: BackwardError | None, errors: NDArray) -> str:
    """Name the equation that is not satisfied, or else the field with the largest error."""
    names, guaranteed = iteration.system.names, iteration.tolerances.guaranteed
    if backward_error is not None and not backward_error.is_small:
        return f"the equation for {names[backward_error.worst_equation]} is not satisfied"
    result_misses, change_misses = errors.max(axis=0) > guaranteed
    column = int(change_misses and not result_misses)
    worst = int(errors[:, column].argmax())
    subject = f"the change in {names[worst]}" if column else names[worst]
    return (
        f"{subject} has an estimated relative error of {errors[worst, column]:.0e}, "
        f"where ksp_rtol requires {guaranteed[column]:.0e}"
    )
