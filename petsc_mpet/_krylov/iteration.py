"""The iterate of restarted GMRES, and the operations that move it or recompute its residual.

A is the operator, B the preconditioner, and z = B(b − Ax) the preconditioned residual. GMRES
updates z by a recurrence. A *computed* z comes from the true residual b − Ax instead. A cycle is a
run of GMRES from one restart to the next. The *history* is the `FischerGuess`, which stores
corrections d of earlier solves with their images BAd.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .backward_error import BackwardErrorTest
from .cache import SystemRecord
from .convergence import ConvergenceTest, ResidualTest
from .fischer import FischerGuess, least_residual
from .gmres import ArnoldiCycle
from .limits import IterationCounter
from .residual_gap import ResidualGap
from .system import System
from .tolerances import Tolerances

Monitor = Callable[[int, float, NDArray, Callable[[], NDArray]], None]
"""Takes the iteration count, the residual norm, each field's estimated relative error, and a
function that builds the present solution."""

# Keeps the reduction finite when a cycle finds the exact solution.
_TINY = 1e-300


class Cycle(NamedTuple):
    """The result of one cycle of GMRES."""

    added: NDArray
    """The vector that the cycle has added to the iterate."""
    initial_norms: NDArray
    """The norms of z before the cycle."""
    began_with_computed_z: bool
    """Whether that z was B(b − Ax), and not from a recurrence or from the history's images."""
    allowed: NDArray
    """The limits on z that defined the norm in the cycle's last iteration."""


class Iteration:
    """An iterate and its z. The iterate is stored as a correction to the start of `tolerances`.

    An `Iteration` begins at the best combination of the corrections of earlier solves. The
    functions in `steps.py` decide what happens next. Any method raises `FloatingPointError`, on all
    ranks, if the operator or the preconditioner returns NaN or infinity.
    """

    def __init__(
        self,
        system: System,
        tolerances: Tolerances,
        record: SystemRecord,
        counter: IterationCounter,
        monitor: Monitor,
    ) -> None:
        self.system, self.tolerances, self.record = system, tolerances, record
        self.counter, self._monitor = counter, monitor
        self.correction = np.zeros_like(tolerances.rhs)
        self._z, self._z_is_recurred = system.precondition(tolerances.rhs), False
        self.test = ConvergenceTest(system, tolerances, record, self._z)
        self.gap = ResidualGap(system, record, self.test.residuals)
        self.residual_norm = self._monitored_norm(lambda: self.correction)
        """The norm that monitors show and that `ksp_atol` applies to."""
        self._allow_for_rounding(only_if_near=True)
        self._start_from_history()
        self._initial_norms = self.test.residuals

    def meets_atol(self) -> bool:
        return self.residual_norm < self.counter.limits.atol or not self.residual_norm

    def has_met(self, test: ResidualTest) -> bool:
        """Return whether `test` or `ksp_atol` is met, and `ksp_min_it` allows stopping."""
        is_small = test.is_met() or self.meets_atol()
        return (is_small and self.counter.has_reached_minimum) or not self.residual_norm

    def run_cycle(self, test: ResidualTest, origins: NDArray) -> Cycle:
        """Run GMRES until `test` is met or a restart is due, and move the iterate.

        The rows of `origins` are the vectors to which the cycle's correction is added, such as the
        result and its change. The limits of `test` are relative to the norms of those sums.
        """
        counter, initial_norms, estimate = self.counter, test.residuals, test.estimate
        arnoldi = ArnoldiCycle(self.system, self._z, origins, test.allowed, counter.limits.restart)
        while True:
            allowed = test.allowed
            arnoldi.step(allowed)
            counter.count += 1

            norms = arnoldi.residual_norms()
            reduction = test.excess(initial_norms) / max(test.excess(norms), _TINY)
            self.record.estimate = estimate.including(*arnoldi.secants(), reduction)
            test.update(norms, arnoldi.sizes())
            self.test.note_recurrence(norms)
            self._report(lambda: self.correction + arnoldi.correction())

            if self.has_met(test):
                break
            counter.consider_aborting(*map(self.test.excess, (self._initial_norms, norms)))
            needs_restart = arnoldi.needs_restart(test.allowed) or self.gap.dominates(reduction)
            if needs_restart or counter.is_exhausted:
                break

        added, z = arnoldi.correction(), arnoldi.residual()
        if reduction > 1:
            self._add_to_history(added, self._z - z, test.allowed)
        cycle = Cycle(added, initial_norms, not self._z_is_recurred, allowed)
        self.correction, self._z, self._z_is_recurred = self.correction + added, z, True
        return cycle

    def true_residual(self) -> NDArray:
        """Return b − Ax, using the faster copy of A if that is known to be accurate enough."""
        by_copy = self.gap.is_negligible(self.test)
        return self.system.residual(self.tolerances.rhs, self.correction, by_copy)

    def replace_residual(self, r: NDArray) -> None:
        """Replace the z of the recurrence by Br, where `r` is the iterate's true residual."""
        if self._z_is_recurred:
            recurred, self._z, self._z_is_recurred = self._z, self.system.precondition(r), False
            self._evaluate()
            self._allow_for_rounding(only_if_near=False)
            self.gap.update(self.test, self._z, recurred)

    def backward_error_test(self) -> BackwardErrorTest:
        """Return the backward error test. It costs several products, so it is built on demand."""
        if self.record.backward_error is None:
            self.record.backward_error = BackwardErrorTest(self.system)
        return self.record.backward_error

    def report(self) -> None:
        """Call the monitor for the present iterate."""
        self._report(lambda: self.correction)

    def _report(self, correction: Callable[[], NDArray]) -> None:
        self.residual_norm = self._monitored_norm(correction)
        errors = self.test.relative(self.test.estimated_errors())[:, 0]
        solution = self.tolerances.solution
        self._monitor(
            self.counter.count, self.residual_norm, errors, lambda: solution(correction())
        )

    def _monitored_norm(self, correction: Callable[[], NDArray]) -> float:
        if self.counter.limits.true_norm:
            return self.system.norm(self.tolerances.rhs - self.system.multiply(correction()))
        return float(np.linalg.norm(self.test.residuals))

    def _evaluate(self) -> None:
        self.test.evaluate(self._z, self.correction)
        self.residual_norm = self._monitored_norm(lambda: self.correction)

    def _allow_for_rounding(self, only_if_near: bool) -> None:
        """Raise the limits to the rounding error in z, unless the test is already met.

        Sampling the rounding error costs about one iteration. With `only_if_near`, it is also
        skipped while the targets are far above rounding. It is never skipped if the present limits
        allow for the rounding error of a much larger iterate.
        """
        is_needed = not only_if_near or self.test.is_near_rounding()
        if (is_needed and not self.has_met(self.test)) or self.test.overstates_rounding():
            self.test.allow_for_rounding(self.correction)

    def _start_from_history(self) -> None:
        system, record, test = self.system, self.record, self.test
        if record.earlier and not self.has_met(test):
            # These corrections belong to another operator, so their images BAd are unknown.
            weights = self.backward_error_test().weights
            combined = least_residual(system, record.earlier, self.tolerances.rhs, weights)
            image = system.precondition(system.multiply(combined))
            self._add_to_history(combined, image, test.allowed)
        if record.guess is not None and not self.has_met(test):
            self.correction, self._z = record.guess.project(system, self._z, test.allowed)
            self._z_is_recurred = True
            self._evaluate()
            self._allow_for_rounding(only_if_near=True)

    def _add_to_history(self, correction: NDArray, image: NDArray, allowed: NDArray) -> None:
        system, record, capacity = self.system, self.record, self.counter.limits.history
        if capacity > 1 and system.norm(image):
            record.guess = record.guess or FischerGuess(capacity, system)
            record.guess.add(system, correction, image, allowed)
