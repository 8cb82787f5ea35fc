"""The link between a PETSc KSP and this package's GMRES in `_krylov`, for one solve.

`Solve` takes the right-hand side, the initial guess and the tolerances from the KSP, and calls
`solve_to_tolerance`. It writes the iteration count, the residual norms, the solution and the
converged reason back to the KSP. MPETKSP uses it for a whole solve. MPETPC uses it to continue the
solve of one of PETSc's methods until every field is accurate.
"""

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

# The corrections that `pc_mpet_history` keeps may take this multiple of the matrix's memory. The
# rest of the PC takes up to 1.5 times the matrix's memory.
_HISTORY_MEMORY = 1

# The key under which a KSP keeps its `SolveCache`.
_CACHE = "cache"


class AnyPC(Protocol):
    """What a `Solve` needs from its preconditioner.

    `Preconditioner` implements this for MPETPC, and `ForeignPC` for any other PC.
    """

    def state(self, ksp: PETSc.KSP) -> State | None:
        """Return the iterate and tolerances of the nonlinear solver that calls the KSP, if any."""

    def info(self, pc: PETSc.PC, transpose: bool) -> PCInfo:
        """Return what GMRES needs to know about the PC and the KSP's matrix."""

    def shared_cache(self) -> SolveCache | None:
        """Return a cache of earlier solves that outlives the KSP, or None to use the KSP's own."""

    def record(self, pc: PETSc.PC, count: int, was_aborted: bool, has_failed: bool) -> bool:
        """Record a solve's iterations, and return whether to restart it with rebuilt solvers.

        A solve is *aborted* if the PC has stopped it early for converging too slowly.
        """

    def explain_failure(self, pc: PETSc.PC, symptom: str) -> str:
        """Return a failed solve's cause if that is certain, or else `symptom` with any hints."""


@dataclass(frozen=True)
class Outcome:
    """The result of a solve's convergence test, for `-ksp_view` and the summary."""

    test: str
    """A description of the convergence test that was used."""
    count: int = 0
    """The total number of iterations, or 0 if this package's GMRES has not run or has met NaN."""
    errors: dict[str, float] = field(default_factory=dict)
    """The relative error of each field, by its name."""
    is_measured: bool = False
    """Whether iterative refinement has measured `errors`, which are otherwise estimates."""
    failure: str | None = None
    """Why the solve has not converged, or None if it has."""

    @property
    def lines(self) -> list[str]:
        lines = [f"convergence test: {self.test}"]
        if self.errors:
            how = "measured" if self.is_measured else "estimated"
            lines.append(f"  {how} errors: {_describe(self.errors)}")
        return lines + [f"  not converged: {self.failure}"] * bool(self.failure)


class Progress:
    """Reports each iteration to a KSP: its count, its residual history and its monitors."""

    def __init__(self, ksp: PETSc.KSP, offset: NDArray | float | None) -> None:
        """Each iterate plus `offset` is written to the KSP's solution, where monitors read it.

        If `offset` is None there are no monitors, and the iterate is not formed.
        """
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
    """One solve of a KSP.

    Construct it before any Krylov method has run, because it copies the initial guess from `x`.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        x: PETSc.Vec,
        state: State | None,
        restart: int,
        cache: SolveCache | None,
    ) -> None:
        """`state` is the result of `AnyPC.state`, and `restart` is GMRES's restart length.

        If `cache` is None, the KSP's own cache is used.
        """
        # `b` is copied because it may be a SNES's residual vector, which a matrix product by finite
        # differences can overwrite.
        self._b, self._x = read(b).copy(), x
        self._guess = read(x).copy() if ksp.getInitialGuessNonzero() else None
        self._state, self._restart, self._cache = state, restart, cache or _cache_of(ksp)
        if any_rank(mpi(ksp), self._cache.size != len(self._b)):
            self._cache.clear(len(self._b))
        self._stopping = stopping(ksp, state)

    def run(self, ksp: PETSc.KSP, pc: AnyPC, transpose: bool, finishing: bool) -> Outcome:
        """Solve, and leave the solution and the converged reason in the KSP.

        If `finishing`, one of PETSc's methods has already run, and the iteration continues from its
        result. If the PC rebuilds its solvers because the solve is slow or has failed, the
        iteration restarts from the initial guess, and the iteration count continues.
        """
        prior_iterations = ksp.getIterationNumber() if finishing else 0
        progress = Progress(ksp, self._offset_for_monitors(ksp, finishing))
        info = pc.info(ksp.pc, transpose)
        iterate = read(self._x) if finishing and ksp.getType() not in PREONLY else None
        result = self._iterate(
            ksp, info, transpose, progress, iterate, prior_iterations if finishing else None
        )

        # The PC records a solve only if its latest update was for the KSP's present operator. A
        # restarted solve is not recorded unless it is aborted too, because its count includes the
        # iterations with the old solvers.
        is_recorded = info.is_current
        while is_recorded and pc.record(ksp.pc, result.count, *self._aborted_and_failed(result)):
            # The old solvers may have made the iterate diverge, so restart from the initial guess.
            set_failed(ksp.pc, False)
            info = pc.info(ksp.pc, transpose)
            result = self._iterate(ksp, info, transpose, progress, None, result.count)
            is_recorded = result.was_aborted

        if finishing and ksp.getComputeSingularValues():
            # CG and MINRES take the iteration count as the size of their Lanczos matrix.
            ksp.setIterationNumber(prior_iterations)
        ksp.setConvergedReason(result.reason)
        if result.reason == _Reason.DIVERGED_NANORINF:
            return self.diagnose_nan_or_pc_failure(ksp, pc)

        ksp.setResidualNorm(result.residual_norm)
        test = f"each field's estimated error{self._stopping.note}"
        if result.residual_norm and result.meets_atol:
            test = "PETSc's, as ksp_atol is met"
        errors = dict(zip(info.layout.names, result.errors, strict=True))
        outcome = Outcome(test, result.count, errors, result.is_measured)
        if result.failure is None:
            return outcome
        return _failed(ksp, outcome, pc.explain_failure(ksp.pc, f"{result.failure}."))

    def diagnose_nan_or_pc_failure(self, ksp: PETSc.KSP, pc: AnyPC) -> Outcome:
        """Set the converged reason and warn, after a solve has met NaN or a failed inner solver."""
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
        what = "an inner solver of the PC has failed." if is_inner else "an iterate has NaN or Inf."
        return _failed(ksp, outcome, pc.explain_failure(ksp.pc, what))

    def _aborted_and_failed(self, result: Result) -> tuple[bool, bool]:
        """Return whether the solve was aborted, and whether it failed before `ksp_max_it`."""
        has_failed = result.reason < 0 and result.count < self._stopping.max_it
        return result.was_aborted, has_failed

    def _offset_for_monitors(self, ksp: PETSc.KSP, finishing: bool) -> NDArray | float | None:
        """Return what to add to an iterate for the monitors, or None if there are none."""
        if not any_rank(mpi(ksp), is_monitored(ksp)):
            return None
        if not finishing:
            return 0
        # When a monitor asks for the iterate, PETSc's method adds its own last correction to the
        # solution vector, although the vector already includes it. The offset cancels that.
        with Scope() as scope:
            return read(self._x) - read(ksp.buildSolution(scope.own(self._x.duplicate())))

    def _iterate(
        self,
        ksp: PETSc.KSP,
        info: PCInfo,
        transpose: bool,
        progress: Progress,
        iterate: NDArray | None,
        prior_iterations: int | None,
    ) -> Result:
        """Run GMRES from `iterate`, or from the initial guess if `iterate` is None.

        `prior_iterations` have already been reported to the monitors. It is None if nothing has run
        yet, so that the monitors also get iteration 0.
        """

        def monitor(count: int, norm: float, errors: NDArray, build_iterate: Callable) -> None:
            if prior_iterations is None or count > prior_iterations:
                progress(count, norm, build_iterate)
            if count > (prior_iterations or 0) and info.monitor:
                by_name = dict(zip(info.layout.names, errors, strict=True))
                PETSc.Sys.Print(f"{count:5} estimated errors: {_describe(by_name)}", comm=ksp.comm)

        cache, newton = self._cache, self._state and self._state.newton
        # Of the steps of Newton's method, only the first resembles those of earlier time steps.
        extrapolates = info.history > 1 and not (newton and newton.step)
        with cache.record(info, transpose, extrapolates) as record, Scope() as scope:
            system = System(ksp.pc, info, self._x, transpose, scope)
            tolerances = self._tolerances(system, iterate)
            limits = self._limits(ksp, system, prior_iterations or 0, info)
            result = solve_to_tolerance(system, tolerances, limits, record, monitor)
            write(result.solution, self._x)
        if result.reason > 0:
            cache.results[transpose] = tolerances.result(result.solution)
        if result.reason > 0 and extrapolates:
            cache.remember(result.correction, transpose)
        return result

    def _tolerances(self, system: System, iterate: NDArray | None) -> Tolerances:
        cache, b = self._cache, self._b
        previous_result, state = (
            cache.results.get(system.transpose),
            None if system.transpose else self._state,
        )
        if state is not None and state.newton is not None and not state.newton.step:
            cache.newton_start = NewtonStart(state.values.copy(), system.norm(system.reduce(b)))
        return Tolerances(
            system,
            b,
            self._stopping.rtol,
            guess=self._guess,
            iterate=iterate,
            previous_result=previous_result,
            state=state,
            newton_start=cache.newton_start,
        )

    def _limits(
        self, ksp: PETSc.KSP, system: System, prior_iterations: int, info: PCInfo
    ) -> Limits:
        _, atol, divtol, max_it, _ = self._stopping
        matrix, history = ksp.getOperators()[0], info.history
        if history:
            # A matrix entry takes 12 bytes. Each correction is stored with its image under the
            # preconditioned matrix, and that pair takes 16 bytes for each row.
            rows = system.comm.allreduce(len(system.free))
            affordable_pairs = _HISTORY_MEMORY * 12 * stored_entries(matrix) / (16 * rows)
            history = int(min(history, max(affordable_pairs, 3)))
        min_it, true_norm = fewest_iterations(ksp), has_true_norm(ksp)
        return Limits(
            atol,
            divtol,
            min_it,
            max_it,
            prior_iterations,
            self._restart,
            history,
            true_norm,
            info.should_abort,
        )


def _failed(ksp: PETSc.KSP, outcome: Outcome, why: str) -> Outcome:
    """Warn that the solve has not converged, and return the outcome with the cause `why`."""
    # This is not an MPETWarning. A program may have turned those into exceptions, and a failed
    # solve must still be reported in PETSc's way, by the converged reason.
    warn(ksp.comm.rank, f"MPETPC has not converged: {why}", RuntimeWarning)
    return replace(outcome, failure=why)


def _cache_of(ksp: PETSc.KSP) -> SolveCache:
    if attached(ksp, _CACHE) is None:
        attach(ksp, _CACHE, SolveCache())
    return attached(ksp, _CACHE)


def _describe(errors: dict[str, float]) -> str:
    return ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
