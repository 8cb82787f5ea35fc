"""The KSP's limits on a solve, and the iteration count that is compared with them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Newton's method may ask for a residual below our estimate of the rounding error. Without these
# iterations the step would then be zero, and the nonlinear solve would stall.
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
    fewest: int
    """`ksp_min_it`."""
    most: int
    """`ksp_max_it`."""
    done: int
    """The iterations that another method has already taken. `fewest` and `most` include them."""
    restart: int
    """`ksp_gmres_restart`."""
    history: int
    """How many earlier corrections may be kept for the initial guess of later solves."""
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
        self.count = limits.done
        self.was_aborted = False
        self._fewest = max(limits.fewest, limits.done + _MIN_NEWTON_ITERATIONS * is_newton_step)

    @property
    def own_count(self) -> int:
        """The count without the iterations of the preceding method."""
        return self.count - self.limits.done

    @property
    def has_reached_minimum(self) -> bool:
        return self.count >= self._fewest

    @property
    def is_exhausted(self) -> bool:
        return self.was_aborted or self.count >= self.limits.most

    def consider_aborting(self, initial_excess: float, excess: float) -> None:
        """Ask `Limits.should_abort`, assuming linear convergence until the excess is 1."""
        if self.limits.should_abort is None or self.is_exhausted:
            return
        count = self.own_count
        needed, left = np.log(max(initial_excess, 1)), np.log(max(excess, 1))
        predicted = count * needed / max(needed - left, _MIN_LOG_REDUCTION) if left else count
        # A solve that would exceed ksp_max_it counts as infinitely long, if at least half
        # of the allowed iterations are left for other solvers.
        if predicted > self.limits.most - self.limits.done >= 2 * count:
            predicted = np.inf
        self.was_aborted = bool(self.limits.should_abort(count, predicted))
