"""One solve of a KSP: its tolerances and guess go to the iteration, and the progress comes back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

from numpy.typing import NDArray
from petsc4py import PETSc

from .._diagnosis import not_finite
from .._krylov import (
    Limits,
    NewtonStart,
    PCInfo,
    Result,
    SolveCache,
    System,
    Tolerances,
    solve_to_tolerance,
)
from .._petsc import (
    Scope,
    any_rank,
    attach,
    attached,
    fewest_iterations,
    has_failed,
    is_monitored,
    mpi,
    read,
    set_failed,
    stored_entries,
    write,
)
from .._report import warn
from .._system import State
from .choices import PREONLY, has_true_norm, stopping

_Reason = PETSc.KSP.ConvergedReason

# The history's memory, in multiples of the operator's. The rest of the PC keeps up to 1.5.
_HISTORY_MEMORY = 1

_CACHE = "cache"


class AnyPC(Protocol):
    """What a solve needs of its preconditioner, whether that is MPETPC or another."""

    def state(self, ksp: PETSc.KSP) -> State | None: ...

    def info(self, pc: PETSc.PC, transpose: bool) -> PCInfo: ...

    def shared_cache(self) -> SolveCache | None:
        """Return the cache of earlier solves, if the KSP is not to have its own."""

    def record(self, pc: PETSc.PC, count: int, was_aborted: bool, has_failed: bool) -> bool:
        """Take note of a solve, and return whether it is to go on with new solvers."""

    def explain_failure(self, pc: PETSc.PC, symptom: str) -> str:
        """Return the cause of a failure if that is certain, and else add hints to the symptom."""


@dataclass(frozen=True)
class Outcome:
    """What the convergence test has found, for `-ksp_view` and the summary."""

    test: str
    count: int = 0
    """All iterations, if ours have run."""
    errors: dict[str, float] = field(default_factory=dict)
    """The relative error of each field, by its name."""
    is_measured: bool = False
    failure: str | None = None

    @property
    def lines(self) -> list[str]:
        lines = [f"convergence test: {self.test}"]
        if self.errors:
            how = "measured" if self.is_measured else "estimated"
            lines.append(f"  {how} errors: {_describe(self.errors)}")
        return lines + [f"  not converged: {self.failure}"] * bool(self.failure)


class Progress:
    """Passes our iterations on to a KSP's count, history and monitors."""

    def __init__(self, ksp: PETSc.KSP, offset: NDArray | float | None) -> None:
        """Monitors build the iterate from the KSP's solution, which gets ours plus `offset`."""
        self._ksp, self._offset = ksp, offset

    def __call__(self, count: int, norm: float, iterate: Callable[[], NDArray]) -> None:
        ksp = self._ksp
        if self._offset is not None:
            write(self._offset + iterate(), ksp.getSolution())
        ksp.setIterationNumber(count)
        ksp.setResidualNorm(norm)
        ksp.logConvergenceHistory(norm)
        ksp.monitor(count, norm)


class Solve:
    """It is made before any Krylov method has moved the guess."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        x: PETSc.Vec,
        state: State | None,
        restart: int,
        cache: SolveCache | None,
    ) -> None:
        """Without a `cache`, the solve uses the KSP's own."""
        # A product by finite differences may overwrite b, as that is a SNES's residual.
        self._b, self._x = read(b).copy(), x
        self._guess = read(x).copy() if ksp.getInitialGuessNonzero() else None
        self._state, self._restart, self._cache = state, restart, cache or _cache_of(ksp)
        if any_rank(mpi(ksp), self._cache.size != len(self._b)):
            self._cache.clear(len(self._b))
        self._stopping = stopping(ksp, state)

    def run(self, ksp: PETSc.KSP, pc: AnyPC, transpose: bool, finishing: bool) -> Outcome:
        """Leave the solution and the converged reason in the KSP.

        If `finishing`, one of PETSc's methods has run, and we go on from where it stopped.
        """
        done = ksp.getIterationNumber() if finishing else 0
        progress = Progress(ksp, self._offset_for_monitors(ksp, finishing))
        info = pc.info(ksp.pc, transpose)
        iterate = read(self._x) if finishing and ksp.getType() not in PREONLY else None
        result = self._iterate(ksp, info, transpose, progress, iterate, done if finishing else None)

        # The first solve with new solvers is not recorded if it only completes an aborted one.
        is_recorded = info.is_current
        while is_recorded and pc.record(ksp.pc, result.count, *self._trouble(result)):
            # Under the old solvers the iterate may have blown up, so the guess is the start again.
            set_failed(ksp.pc, False)
            info = pc.info(ksp.pc, transpose)
            result = self._iterate(ksp, info, transpose, progress, None, result.count)
            is_recorded = result.was_aborted

        if finishing and ksp.getComputeSingularValues():
            ksp.setIterationNumber(done)  # CG and MINRES take it for the size of their matrix.
        ksp.setConvergedReason(result.reason)
        if result.reason == _Reason.DIVERGED_NANORINF:
            return self.without_an_iterate(ksp, pc)

        ksp.setResidualNorm(result.residual_norm)
        test = f"each field's estimated error{self._stopping.note}"
        if result.residual_norm and result.meets_atol:
            test = "PETSc's, as ksp_atol is met"
        errors = dict(zip(info.layout.names, result.errors, strict=True))
        outcome = Outcome(test, result.count, errors, result.is_measured)
        if result.failure is None:
            return outcome
        return _failed(ksp, outcome, pc.explain_failure(ksp.pc, f"{result.failure}."))

    def without_an_iterate(self, ksp: PETSc.KSP, pc: AnyPC) -> Outcome:
        """Conclude a solve that has met NaN or a failed inner solver."""
        outcome = Outcome(f"each field's estimated error{self._stopping.note}")
        if ksp.reason != _Reason.DIVERGED_PCSETUP_FAILED:
            failed = any_rank(mpi(ksp), has_failed(ksp.pc))
            ksp.setConvergedReason(_Reason.DIVERGED_PCSETUP_FAILED if failed else ksp.reason)
        layout = pc.info(ksp.pc, False).layout
        for what, values in ("right-hand side", self._b), ("initial guess", self._guess):
            if values is not None and (where := not_finite(mpi(ksp), values, layout)):
                ksp.setConvergedReason(_Reason.DIVERGED_NANORINF)
                return _failed(ksp, outcome, f"the {what} has NaN or infinite entries {where}.")
        is_inner = ksp.reason == _Reason.DIVERGED_PCSETUP_FAILED
        what = "a solver within the PC has failed." if is_inner else "the iteration has met NaN."
        return _failed(ksp, outcome, pc.explain_failure(ksp.pc, what))

    def _trouble(self, result: Result) -> tuple[bool, bool]:
        """Return whether the solve was aborted, and whether it failed with iterations to spare."""
        has_failed = result.reason < 0 and result.count < self._stopping.max_it
        return result.was_aborted, has_failed

    def _offset_for_monitors(self, ksp: PETSc.KSP, finishing: bool) -> NDArray | float | None:
        """Return what to add to an iterate for the monitors, or None if there are none."""
        if not any_rank(mpi(ksp), is_monitored(ksp)):
            return None
        if not finishing:
            return 0
        # PETSc's method builds its iterate by adding what it believes it has not yet added.
        with Scope() as scope:
            return read(self._x) - read(ksp.buildSolution(scope.own(self._x.duplicate())))

    def _iterate(
        self,
        ksp: PETSc.KSP,
        info: PCInfo,
        transpose: bool,
        progress: Progress,
        iterate: NDArray | None,
        done: int | None,
    ) -> Result:
        """Go on from an `iterate` or else the guess, after any iterations that are `done`."""

        def monitor(count: int, norm: float, errors: NDArray, built: Callable) -> None:
            if done is None or count > done:
                progress(count, norm, built)
            if count > (done or 0) and info.monitor:
                by_name = dict(zip(info.layout.names, errors, strict=True))
                PETSc.Sys.Print(f"{count:5} estimated errors: {_describe(by_name)}", comm=ksp.comm)

        cache, newton = self._cache, self._state and self._state.newton
        # Only the first step of Newton's method is like those of earlier time steps.
        extrapolates = info.history > 1 and not (newton and newton.step)
        with cache.record(info, transpose, extrapolates) as record, Scope() as scope:
            system = System(ksp.pc, info, self._x, transpose, scope)
            tolerances = self._tolerances(system, iterate)
            limits = self._limits(ksp, system, done or 0, info)
            result = solve_to_tolerance(system, tolerances, limits, record, monitor)
            write(result.solution, self._x)
        if result.reason > 0:
            cache.results[transpose] = tolerances.result(result.solution)
        if result.reason > 0 and extrapolates:
            cache.remember(result.correction, transpose)
        return result

    def _tolerances(self, system: System, iterate: NDArray | None) -> Tolerances:
        cache, b = self._cache, self._b
        last, state = cache.results.get(system.transpose), None if system.transpose else self._state
        if state is not None and state.newton is not None and not state.newton.step:
            cache.newton_start = NewtonStart(state.values.copy(), system.norm(system.reduce(b)))
        return Tolerances(
            system,
            b,
            self._stopping.rtol,
            guess=self._guess,
            iterate=iterate,
            last=last,
            state=state,
            beginning=cache.newton_start,
        )

    def _limits(self, ksp: PETSc.KSP, system: System, done: int, info: PCInfo) -> Limits:
        _, atol, divtol, most, _ = self._stopping
        matrix, history = ksp.getOperators()[0], info.history
        if history:
            # An entry takes 12 bytes, and a pair of vectors 16 a row.
            rows = system.comm.allreduce(len(system.free))
            room = _HISTORY_MEMORY * 12 * stored_entries(matrix) / (16 * rows)
            history = int(min(history, max(room, 3)))
        fewest, true_norm = fewest_iterations(ksp), has_true_norm(ksp)
        return Limits(
            atol, divtol, fewest, most, done, self._restart, history, true_norm, info.should_abort
        )


def _failed(ksp: PETSc.KSP, outcome: Outcome, why: str) -> Outcome:
    # Not an MPETWarning, which a program may have made an error of its own kind.
    warn(ksp.comm.rank, f"MPETPC has not converged: {why}", RuntimeWarning)
    return replace(outcome, failure=why)


def _cache_of(ksp: PETSc.KSP) -> SolveCache:
    if attached(ksp, _CACHE) is None:
        attach(ksp, _CACHE, SolveCache())
    return attached(ksp, _CACHE)


def _describe(errors: dict[str, float]) -> str:
    return ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
