"""Cycles of GMRES, until each field's error is small and each equation is satisfied."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .cache import SystemRecord
from .convergence import ConvergenceTest, ResidualTest
from .fischer import FischerGuess, least_residual
from .gmres import ArnoldiCycle
from .refinement import RefinementTest, has_blown_up, is_conclusive
from .system import System
from .tolerances import Tolerances

_Reason = PETSc.KSP.ConvergedReason

# With a larger residual gap the PC is not linear, or the operator has changed.
_LINEAR = 1e-8
# The recurrence stands for the true residual while the gap is less than this share of the limit.
_TRUSTED = 0.1
# Once the gap may be this multiple of the residual, to go on with the recurrence is wasted work.
_MAX_RESIDUAL_GAP = 10
# After so many cycles in a row that lower the residual by less than this factor, none will.
_IDLE_CYCLES, _GAIN = 3, 1.1
# Newton's method may ask for less than our estimate of rounding. A step of zero would stall it.
_NEWTON_ITERATIONS = 2
# A solve that needs more has met small eigenvalues, and may not have met the smallest.
_SLOW = 50
# Each lowers the residual tenfold at least, which so many take down to rounding.
_MOST_REFINEMENTS = 10


@dataclass(frozen=True)
class Limits:
    atol: float
    divtol: float
    fewest: int
    most: int
    done: int
    """The iterations that another method has taken before ours. The limits include them."""
    restart: int
    history: int
    """How many earlier corrections may be kept."""
    true_norm: bool
    """Whether the monitor and `atol` are for the true residual, and not the preconditioned one."""
    should_abort: Callable[[int, float], bool] | None
    """Takes the iterations so far, and the total that the present rate predicts."""


Monitor = Callable[[int, float, NDArray, Callable[[], NDArray]], None]
"""Takes the count, the residual's norm, the estimated errors and a way to the iterate."""


@dataclass(frozen=True)
class Result:
    """The outcome of `solve_to_tolerance`."""

    reason: int
    """PETSc's converged reason."""
    solution: NDArray
    correction: NDArray
    """What the iteration has added to its start, on all of this rank's rows."""
    count: int
    """The iterations, including `Limits.done`."""
    residual_norm: float
    meets_atol: bool
    errors: NDArray
    """Each field's error relative to the result; NaN if the iteration has met NaN."""
    is_measured: bool
    """Whether iterative refinement has measured the errors, which are otherwise estimates."""
    failure: str | None
    """Why the solve has not converged, as a sentence without its full stop."""
    was_aborted: bool
    """Whether `Limits.should_abort` has stopped the solve."""


def solve_to_tolerance(
    system: System, tolerances: Tolerances, limits: Limits, record: SystemRecord, monitor: Monitor
) -> Result:
    gmres = RestartedGMRES(system, tolerances, limits, record, monitor)
    reason = gmres.run()
    is_lost = reason == _Reason.DIVERGED_NANORINF
    return Result(
        reason,
        gmres.solution,
        gmres.correction,
        gmres.count,
        gmres.residual_norm,
        gmres.meets_atol(),
        np.full(len(system.names), np.nan) if is_lost else gmres.errors,
        gmres.measured is not None,
        gmres.failure,
        gmres.has_given_up,
    )


class RestartedGMRES:
    """`run` returns PETSc's reason, and leaves the `solution`, its `errors` and any `failure`."""

    failure: str | None = None
    has_given_up = False
    """Whether it has stopped so that the preconditioner can be renewed."""
    residual_norm = np.inf
    measured: NDArray | None = None
    """Each field's error before the last step of iterative refinement, if there was one."""
    _lost: NDArray | None = None
    """Which fields' measured errors are rounding, and above the promise."""
    _test: ConvergenceTest
    _fresh: NDArray
    """The fields' preconditioned residuals, when they were last computed from the true one."""

    def __init__(
        self,
        system: System,
        tolerances: Tolerances,
        limits: Limits,
        record: SystemRecord,
        monitor: Monitor,
    ) -> None:
        self._system, self._tolerances, self._limits = system, tolerances, limits
        self._record, self._monitor = record, monitor
        self.count = self.done = limits.done
        self._most = limits.most
        self._fewest = max(limits.fewest, limits.done + _NEWTON_ITERATIONS * tolerances.is_a_step)
        self._correction = np.zeros_like(tolerances.rhs)

    @property
    def solution(self) -> NDArray:
        return self._tolerances.solution(self._correction)

    @property
    def correction(self) -> NDArray:
        """What was added to the start, as a whole vector."""
        return self._system.expand(self._correction)

    @property
    def errors(self) -> NDArray:
        """Each field's error, relative to the result."""
        return self._relative_errors()[:, 0]

    def meets_atol(self) -> bool:
        return self.residual_norm < self._limits.atol or not self.residual_norm

    def run(self) -> int:
        try:
            reason = self._iterate()
            self.has_given_up &= reason < 0
            return reason
        except FloatingPointError:
            return _Reason.DIVERGED_NANORINF

    def _iterate(self) -> int:
        z = self._start()
        self._report(lambda: self._correction)
        first, best, idle = self._fresh, self._fresh, 0
        while True:
            test = self._test
            if not self._is_done() and self.count < self._most:
                z, _ = self._cycle(z, test, self._tolerances.origins(self._correction))
            r = self._residual()
            test.relax()
            if self._is_done():
                test.tighten_forcing_term(r)
            if not (self._is_done() and self._is_trusted()):
                z = self._replace_residual(r, z)
            if test.guess_is_in_the_way() and self._tolerances.start_anew():
                z = self._start()
                first, best = self._fresh, self._fresh
                continue
            if self._is_done() and self.meets_atol():
                return _Reason.CONVERGED_ATOL
            accepted = self._is_done() and test.accepts(r, self._correction)
            is_sure = self._lost is not None or not (self._is_slow() or test.is_in_doubt())
            if accepted and is_sure:
                return self._converged_reason()

            gained = test.excess(best) > _GAIN * test.excess(self._fresh)
            best, idle = (self._fresh, 0) if gained else (best, idle + 1)
            if test.excess(test.residuals) > self._limits.divtol * test.excess(first):
                return self._fail(_Reason.DIVERGED_DTOL, "the residual grows")
            if self.count >= self._most:
                return self._break_down()
            if accepted or idle == _IDLE_CYCLES:
                if self._lost is not None or (refined := self._refine(r, z)) is None:
                    return self._break_down()
                z, best, idle = refined, self._fresh, 0

    # Moving the iterate. Each returns its preconditioned residual z.

    def _start(self) -> NDArray:
        system, record = self._system, self._record
        self._test = test = ConvergenceTest(system, self._tolerances, self._record)
        self._correction, self._replaced = np.zeros_like(self._correction), False
        z = system.precondition(self._tolerances.rhs)
        self._take_in(z, find_roundoff=False)
        self._fresh, self._moved = test.residuals, False
        if record.earlier and not self._is_done():
            d = least_residual(system, record.earlier, self._tolerances.rhs, test.backward.weights)
            self._learn(d, system.precondition(system.multiply(d)), test.allowed)
        if record.guess is not None and not self._is_done():
            self._correction, z = record.guess.project(system, z, test.allowed)
            self._take_in(z, find_roundoff=False)
            self._moved = True
        self._first = test.residuals
        return z

    def _cycle(self, z: NDArray, test: ResidualTest, origins: NDArray) -> tuple[NDArray, NDArray]:
        """Also return what was added to the iterate."""
        system, limits, record = self._system, self._limits, self._record
        first, known = test.residuals, test.estimate
        cycle = ArnoldiCycle(system, z, origins, test.allowed, limits.restart)
        while True:
            cycle.step(test.allowed)
            residuals = cycle.residual_norms()
            reduction = test.excess(first) / max(test.excess(residuals), 1e-300)
            record.estimate = known.including(*cycle.secants(), reduction)
            test.follow(residuals, cycle.sizes())
            self._test.residuals = self._test.reached = residuals
            self.count += 1
            self._report(lambda: self._correction + cycle.correction())
            if not self._is_done(test):
                self._ask_whether_to_go_on()
            spent = cycle.needs_restart(test.allowed) or self.count >= self._most
            astray = reduction * (record.residual_gap or 0) > _MAX_RESIDUAL_GAP
            if self._is_done(test) or spent or astray:
                break

        added, left = cycle.correction(), cycle.residual()
        self._correction, self._moved = self._correction + added, True
        if reduction > 1:
            self._learn(added, z - left, test.allowed)
        return left, added

    def _learn(self, correction: NDArray, image: NDArray, allowed: NDArray) -> None:
        system, record, capacity = self._system, self._record, self._limits.history
        if capacity > 1 and system.norm(image):
            record.guess = record.guess or FischerGuess(capacity, system)
            record.guess.add(system, correction, image, allowed)

    def _refine(self, r: NDArray, z: NDArray) -> NDArray | None:
        """Measure the error, and remove it, until it keeps the promise or is rounding."""
        system, test = self._system, self._test
        z, earlier = self._replace_residual(r, z), np.full(len(system.names), np.inf)
        for _ in range(_MOST_REFINEMENTS):
            cause = test.residuals
            if (solved := self._solve_loosely(z)) is None:
                return None
            self.measured = errors = system.norms(solved[1])
            z = self._replace_residual(self._residual(), solved[0])
            if is_conclusive(test, errors, earlier):
                self._lost = errors > test.promised_errors()[:, 0]
                is_singular = has_blown_up(test, errors * self._lost, cause)
                test.settle()
                return None if is_singular else z
            earlier = errors
        return None

    def _solve_loosely(self, z: NDArray) -> tuple[NDArray, NDArray] | None:
        """Also return the error that z has shown; or nothing, if GMRES cannot find it."""
        test, error = RefinementTest(self._system, self._record, self._test), np.zeros_like(z)
        while not self._is_done(test):
            if self.count >= self._most:
                return None
            before = test.residuals
            z, added = self._cycle(z, test, error[None])
            error = error + added
            if not (
                self._is_done(test) or test.excess(before) > _GAIN * test.excess(test.residuals)
            ):
                return None
        return z, error

    def _replace_residual(self, r: NDArray, expected: NDArray) -> NDArray:
        """Start from the true residual, and see how far the recurrence was from it."""
        if not self._moved:
            return expected
        system, record, test = self._system, self._record, self._test
        z = system.precondition(r)
        self._take_in(z, find_roundoff=True)
        if not self._replaced:
            record.residual_gap = test.excess(system.norms(z - expected)) / test.excess(self._fresh)
            if record.residual_gap > _LINEAR:
                record.guess = system.reduced_operator = None
        self._fresh, self._moved, self._replaced = test.residuals, False, True
        return z

    def _residual(self) -> NDArray:
        return self._system.residual(self._tolerances.rhs, self._correction, self._is_trusted())

    def _take_in(self, z: NDArray, find_roundoff: bool) -> None:
        self._test.take_in(z, self._correction)
        self._take_norm(lambda: self._correction)
        if (find_roundoff or self._test.is_near_roundoff()) and not self._is_done():
            self._test.allow_for_roundoff(self._correction)

    def _take_norm(self, correction: Callable[[], NDArray]) -> None:
        system, norms = self._system, self._test.residuals
        if self._limits.true_norm:
            norms = system.norms(self._tolerances.rhs - system.multiply(correction()))
        self.residual_norm = float(np.linalg.norm(norms))

    def _report(self, correction: Callable[[], NDArray]) -> None:
        self._take_norm(correction)
        solution = self._tolerances.solution
        self._monitor(self.count, self.residual_norm, self.errors, lambda: solution(correction()))

    # Stopping

    def _is_done(self, test: ResidualTest | None = None) -> bool:
        within = (test or self._test).is_met() or self.meets_atol()
        return (within and self.count >= self._fewest) or not self.residual_norm

    def _ask_whether_to_go_on(self) -> None:
        test, gives_up, count = self._test, self._limits.should_abort, self.count - self.done
        needed, left = (np.log(max(test.excess(x), 1)) for x in (self._first, test.residuals))
        expected = count * needed / max(needed - left, _LINEAR) if left else count
        if gives_up is not None and self.count < self._most and gives_up(count, expected):
            self._most, self.has_given_up = self.count, True

    def _is_trusted(self) -> bool:
        """Whether the recurrence can stand for the true z, and any copy for the operator."""
        gap, test = self._record.residual_gap, self._test
        if not self._record.unchanged or gap is None or test.unsatisfied is not None:
            return False
        return gap * test.excess(self._fresh) < _TRUSTED

    def _is_slow(self) -> bool:
        # MINRES takes twice our count at its best.
        return self.count - self._limits.done / 2 > _SLOW

    def _converged_reason(self) -> int:
        if not (self._test.lost_fields().any() or np.any(self._lost)):
            return _Reason.CONVERGED_RTOL
        if self._tolerances.promised[0] < np.finfo(float).eps:
            return self._break_down()
        return _Reason.CONVERGED_ATOL

    def _break_down(self) -> int:
        if self.count >= self._most:
            return self._fail(_Reason.DIVERGED_MAX_IT, "ksp_max_it was reached")
        return self._fail(
            _Reason.DIVERGED_BREAKDOWN,
            "the iteration gains nothing more. The system may be singular, so that it needs a "
            "boundary condition or its nullspace; rounding may not allow this ksp_rtol; or the "
            "preconditioner may be too weak",
        )

    def _fail(self, reason: int, cause: str) -> int:
        names, errors, asked = (
            self._system.names,
            self._relative_errors(),
            self._tolerances.promised,
        )
        of_change = int(errors[:, 0].max() <= asked[0] and errors[:, 1].max() > asked[1])
        worst = int(errors[:, of_change].argmax())
        fault = (
            f"{'the change in ' * of_change}{names[worst]} has an estimated relative error of "
            f"{errors[worst, of_change]:.0e}, where {asked[of_change]:.0e} was asked"
        )
        if (unsatisfied := self._test.unsatisfied) is not None:
            fault = f"the equation for {names[unsatisfied]} is not satisfied"
        self.failure = f"{fault}, and {cause}"
        return reason

    def _relative_errors(self) -> NDArray:
        """Return each field's, relative to the result and to its change."""
        test, sizes = self._test, self._test.sizes[:, :2]
        errors = test.estimate.errors(test.residuals) if self.measured is None else self.measured
        return errors[:, None] / np.where(sizes > 0, sizes, np.inf)
