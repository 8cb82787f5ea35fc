"""A KSP's settings other than `ksp_rtol`, and the counter that enforces its iteration limits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# The least number of iterations in a step of Newton's method. Newton's tolerance may be below the
# estimated rounding error. The step would then be zero, and the nonlinear solve would stall.
_MIN_NEWTON_ITERATIONS = 2
# The least fall in the logarithm of the residual, which keeps a predicted count finite.
_MIN_LOG_REDUCTION = 1e-8


@dataclass(frozen=True)
class Limits:
    """The settings of a solve other than `ksp_rtol`."""

    atol: float
    """`ksp_atol`."""
    divtol: float
    """`ksp_divtol`."""
    min_it: int
    """`ksp_min_it`."""
    max_it: int
    """`ksp_max_it`."""
    prior_iterations: int
    """The iterations that this solve has already taken, by one of PETSc's methods or with solvers
    that have since been rebuilt. They count towards `min_it` and `max_it`.
    """
    restart: int
    """`ksp_gmres_restart`."""
    history: int
    """How many corrections may be kept for the initial guess of later solves."""
    true_norm: bool
    """Whether the monitor and `atol` use the true residual instead of the preconditioned one."""
    should_abort: Callable[[int, float], bool] | None
    """Given the iterations so far and the total that the convergence rate predicts, returns whether
    to stop so that the caller can rebuild the preconditioner. All ranks must get the same answer.
    """


class IterationCounter:
    """Counts all iterations of a solve: across restarts, refinement and a discarded guess."""

    def __init__(self, limits: Limits, is_newton_step: bool) -> None:
        self.limits = limits
        self.count = limits.prior_iterations
        self.was_aborted = False
        self._log_reductions = [0.0]
        self._min_it = max(
            limits.min_it, limits.prior_iterations + _MIN_NEWTON_ITERATIONS * is_newton_step
        )

    @property
    def own_count(self) -> int:
        """The count without `Limits.prior_iterations`."""
        return self.count - self.limits.prior_iterations

    @property
    def has_reached_minimum(self) -> bool:
        return self.count >= self._min_it

    @property
    def is_exhausted(self) -> bool:
        return self.was_aborted or self.count >= self.limits.max_it

    def consider_aborting(self, initial_excess: float, excess: float) -> None:
        """Predict the total count, and set `was_aborted` if `Limits.should_abort` says so.

        The arguments are the factors by which the residual exceeded its limit at the start, and
        exceeds it at present. The prediction continues the mean rate of the later half of the
        iterations until that factor is 1, because the first iterations are often much faster.
        """
        if self.limits.should_abort is None or self.is_exhausted:
            return
        count = self.own_count
        needed, left = np.log(max(initial_excess, 1)), np.log(max(excess, 1))
        self._log_reductions.append(needed - left)
        later = self._log_reductions[(len(self._log_reductions) - 1) // 2 :]
        predicted = count + left * (len(later) - 1) / max(later[-1] - later[0], _MIN_LOG_REDUCTION)
        # A solve that would exceed ksp_max_it counts as infinitely long, if at least half
        # of the allowed iterations are left for other solvers.
        if predicted > self.limits.max_it - self.limits.prior_iterations >= 2 * count:
            predicted = np.inf
        self.was_aborted = bool(self.limits.should_abort(count, predicted))
