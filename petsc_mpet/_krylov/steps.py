"""The three steps of the stopping rule, by which GMRES controls the error of each field.

1. Iterate until the estimated error is small.
2. Check the backward error, which shows errors that the preconditioner hides from the estimate.
3. If the estimate is in doubt, measure the error by iterative refinement.

Each step advances or inspects an `Iteration`, and returns what it has found. A is the operator, B
the preconditioner, r the true residual and z = Br. "The guarantee" is the pair of bounds on each
field's error in `tolerances.py`. The iteration aims at *target errors* below those bounds, and its
stopping test turns the targets into a *limit* on each field's norm of z.
"""

from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import NDArray

from . import refinement, rounding
from .iteration import Iteration
from .progress import Progress, Stop

# A solve that takes more iterations than this shows that BA has small eigenvalues. GMRES may not
# have found the smallest, on which the error estimate depends, so the error is measured.
_MANY_ITERATIONS = 50
# The weight in that count of each iteration that was taken before this GMRES began. Those may be
# iterations of PETSc's MINRES, which needs at least twice as many as this GMRES.
_PRIOR_ITERATION_WEIGHT = 0.5
# Refinement normally ends after one or two steps. This bounds its cost if it never does.
_MAX_REFINEMENTS = 10


class Stopped(NamedTuple):
    """The result of step 1."""

    stop: Stop
    residual: NDArray
    """The true residual of the last iterate."""


@dataclass(frozen=True)
class BackwardError:
    """The result of step 2."""

    excess: NDArray
    """Each equation's residual, divided by what the target errors and rounding would leave."""

    @property
    def is_small(self) -> bool:
        return not self.excess.max() > 1

    @property
    def worst_equation(self) -> int:
        return int(self.excess.argmax())


@dataclass(frozen=True)
class Measurement:
    """The result of step 3."""

    errors: NDArray | None
    """Each field's error before the last step of refinement; None if no step was completed."""
    is_conclusive: bool = False
    """Whether each error meets the guarantee, or is the rounding error of a nonsingular system."""
    misses_guarantee: bool = False
    """Whether rounding leaves some field a larger error than the guarantee allows."""


def iterate_until_error_is_small(
    iteration: Iteration, progress: Progress, is_measured: bool = False
) -> Stopped:
    """Step 1: run cycles of GMRES until the estimated error is small.

    A cycle runs from one restart to the next. The step also ends if `progress` finds a reason to
    stop, such as divergence or stagnation, or if the initial guess is so large that its rounding
    error swamps the result.

    `is_measured` says that step 3 has already measured a small error. A z that is computed from the
    true residual then consists of rounding errors, which vary widely from one iterate to the next.
    So it is enough that the z of GMRES's recurrence meets the test.
    """
    system, test, tolerances = iteration.system, iteration.test, iteration.tolerances
    while True:
        cycle = None
        if not (iteration.has_met(test) or iteration.counter.is_exhausted):
            cycle = iteration.run_cycle(test, tolerances.origins(iteration.correction))

        is_settled = is_measured and iteration.has_met(test)
        r = iteration.true_residual()
        test.reset_tightening()
        if iteration.has_met(test):
            test.tighten_forcing_term(r)
        # The gap is the difference between the z of GMRES's recurrence and the z computed from r.
        if not (iteration.has_met(test) and iteration.gap.is_negligible(test)):
            iteration.replace_residual(r)
        if is_settled and not iteration.has_met(test):
            test.accept_residual_as_rounding()
        if cycle is not None:
            progress.record(cycle)

        if tolerances.may_discard_guess and test.guess_is_too_large():
            return Stopped(Stop.GUESS_TOO_LARGE, r)
        if iteration.has_met(test):
            # A singular preconditioner can give z = 0 although r ≠ 0. Step 2 has to check r then.
            if not iteration.residual_norm and system.norm(system.in_range(r)) > 0:
                return Stopped(Stop.SMALL_ERROR, r)
            return Stopped(Stop.ATOL if iteration.meets_atol() else Stop.SMALL_ERROR, r)
        if obstacle := progress.assess():
            return Stopped(obstacle, r)


def check_backward_error(iteration: Iteration, r: NDArray) -> BackwardError:
    """Step 2: compare each equation's true residual with what the target errors would leave.

    If an equation fails, the limits on z are lowered for the next cycle of step 1.
    """
    system, tolerances, correction = iteration.system, iteration.tolerances, iteration.correction
    test = iteration.backward_error_test()
    sizes, magnitudes = tolerances.norms(correction)
    errors = tolerances.target_errors(sizes)
    residuals, noise = test.weighted_norms(system, r), test.rounding(system, magnitudes)
    found = BackwardError(test.excess(system, residuals, correction, errors, noise))
    if not (found.is_small or system.reduced_operator):
        # The operator may be a finite difference, whose products have more error than rounding.
        noise += rounding.bound(test.weighted_norms(system, system.noise(correction)))
        found = BackwardError(test.excess(system, residuals, correction, errors, noise))

    iteration.gap.is_suspect = not found.is_small
    if not found.is_small:
        iteration.test.tighten(found.excess.max())
    return found


def is_in_doubt(iteration: Iteration) -> bool:
    """Return whether an iterate that has passed steps 1 and 2 needs step 3."""
    counter = iteration.counter
    count = counter.own_count + _PRIOR_ITERATION_WEIGHT * counter.limits.prior_iterations
    return count > _MANY_ITERATIONS or iteration.test.estimate_exceeds_guarantee()


def measure_error(iteration: Iteration, r: NDArray) -> Measurement:
    """Step 3: solve A e = r roughly and add e to the iterate, until e is small or is rounding."""
    test, errors = iteration.test, None
    iteration.replace_residual(r)
    for _ in range(_MAX_REFINEMENTS):
        residuals, previous_errors = test.residuals, errors
        if (error := refinement.solve_for_error(iteration)) is None:
            break
        errors = iteration.system.norms(error)
        iteration.replace_residual(iteration.true_residual())
        if refinement.is_conclusive(test, errors, previous_errors):
            too_large = errors > test.guaranteed_errors()[:, 0]
            is_singular = refinement.indicates_singularity(test, errors * too_large, residuals)
            test.accept_residual_as_rounding()
            return Measurement(errors, not is_singular, bool(too_large.any()))
    return Measurement(errors)
