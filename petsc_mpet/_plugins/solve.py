"""One solve of a KSP: its tolerances and guess to the iteration, and the progress back."""

from collections.abc import Callable
from typing import Protocol

from numpy.typing import NDArray
from petsc4py import PETSc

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
    fewest_iterations,
    has_failed,
    is_monitored,
    mpi,
    read,
    stored_entries,
    write,
)
from .._report import warn
from .._system import State
from .choices import PREONLY, has_true_norm, stopping

_Reason = PETSc.KSP.ConvergedReason
# In operators. The rest of the PC keeps up to one and a half.
_HISTORY_MEMORY = 1
_CACHE = "petsc_mpet_cache"


class AnyPC(Protocol):
    def _state(self, ksp: PETSc.KSP) -> State | None: ...

    def _info(self, pc: PETSc.PC, transpose: bool) -> PCInfo: ...

    def _shared_cache(self) -> SolveCache | None: ...

    def _record(self, pc: PETSc.PC, count: int) -> None: ...

    def _renew(self, pc: PETSc.PC) -> None: ...


class Progress:
    """Tells a KSP's count, history and monitors of our iterations."""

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
    """Made before any method has moved the guess."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        x: PETSc.Vec,
        state: State | None,
        restart: int,
        cache: SolveCache | None,
    ) -> None:
        """Without a `cache`, it has the KSP's own."""
        # A product by finite differences may overwrite b, as that is a SNES's residual.
        self._b, self._x = read(b).copy(), x
        self._guess = read(x).copy() if ksp.getInitialGuessNonzero() else None
        self._state, self._restart, self.cache = state, restart, cache or _cache_of(ksp)
        if any_rank(mpi(ksp), self.cache.size != len(self._b)):
            self.cache.clear(len(self._b))
        self._from_the_guess, self._stopping = ksp.getType() in PREONLY, stopping(ksp, state)

    def run(self, ksp: PETSc.KSP, pc: AnyPC, transpose: bool, finishing: bool) -> list[str]:
        """Leave the solution and the reason in the KSP, and return lines for `-ksp_view`.

        If `finishing`, one of PETSc's methods has run, and we go on from where it stopped.
        """
        x, done = self._x, ksp.getIterationNumber() if finishing else 0
        offset: NDArray | float | None = 0 if any_rank(mpi(ksp), is_monitored(ksp)) else None
        if finishing and offset is not None:
            # A method builds its iterate by adding what it has not yet added, as it believes.
            with Scope() as scope:
                offset = read(x) - read(ksp.buildSolution(scope.own(x.duplicate())))
        progress, info = Progress(ksp, offset), pc._info(ksp.pc, transpose)
        reason, iteration = self._iterate(ksp, info, transpose, progress, finishing, done)
        is_first = not iteration.was_aborted
        while iteration.was_aborted:
            pc._renew(ksp.pc)
            # Under the old solvers, the iterate of a singular system may have blown up.
            info, self._from_the_guess = pc._info(ksp.pc, transpose), True
            reason, iteration = self._iterate(ksp, info, transpose, progress, True, iteration.count)
        if info.is_current and is_first:
            pc._record(ksp.pc, iteration.count)
        if finishing and ksp.getComputeSingularValues():
            ksp.setIterationNumber(done)  # CG and MINRES take it for the size of their matrix.

        lines = [f"convergence test: each field's estimated error{self._stopping.note}"]
        if iteration.residual_norm and iteration.meets_atol:
            lines = ["convergence test: PETSc's, as ksp_atol is met"]
        if reason == _Reason.DIVERGED_NANORINF:
            failed = any_rank(mpi(ksp), has_failed(ksp.pc))
            ksp.setConvergedReason(_Reason.DIVERGED_PCSETUP_FAILED if failed else reason)
            return lines
        ksp.setConvergedReason(reason)
        ksp.setResidualNorm(iteration.residual_norm)
        how = "measured" if iteration.is_measured else "estimated"
        lines.append(f"  {how} errors: {_describe(info, iteration.errors)}")
        if iteration.failure:
            # Not an MPETWarning, which a program may have made an error of its own kind.
            warn(ksp.comm.rank, f"MPETPC has not converged: {iteration.failure}.", RuntimeWarning)
            return [*lines, f"  not converged: {iteration.failure}"]
        return lines

    def _iterate(
        self,
        ksp: PETSc.KSP,
        info: PCInfo,
        transpose: bool,
        progress: Progress,
        finishing: bool,
        done: int,
    ) -> tuple[int, Result]:
        def monitor(count: int, norm: float, errors: NDArray, iterate: Callable) -> None:
            if count > done or not finishing:
                progress(count, norm, iterate)
            if count > done and info.monitor:
                line = f"{count:5} estimated errors: {_describe(info, errors)}"
                PETSc.Sys.Print(line, comm=ksp.comm)

        x, cache, newton = self._x, self.cache, self._state and self._state.newton
        # Only the first step of Newton's method is like those of earlier time steps.
        extrapolates = info.history > 1 and not (newton and newton.step)
        with cache.record(info, transpose, extrapolates) as record, Scope() as scope:
            system = System(ksp.pc, info, x, transpose, scope)
            tolerances = self._tolerances(system, finishing)
            limits = self._limits(ksp, system, done, info)
            iteration = solve_to_tolerance(system, tolerances, limits, record, monitor)
            reason = iteration.reason
            write(solution := iteration.solution, x)
        if reason > 0:
            cache.results[transpose] = tolerances.result(solution)
        if reason > 0 and extrapolates:
            cache.remember(iteration.correction, transpose)
        return reason, iteration

    def _tolerances(self, system: System, finishing: bool) -> Tolerances:
        cache, b = self.cache, self._b
        last, state = cache.results.get(system.transpose), None if system.transpose else self._state
        if state is not None and state.newton is not None and not state.newton.step:
            cache.newton_start = NewtonStart(state.values.copy(), system.norm(system.reduce(b)))
        return Tolerances(
            system,
            b,
            self._stopping.rtol,
            guess=self._guess,
            iterate=read(self._x) if finishing and not self._from_the_guess else None,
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
            atol, divtol, fewest, most, done, self._restart, history, true_norm, info.gives_up
        )


def _cache_of(ksp: PETSc.KSP) -> SolveCache:
    if ksp.getAttr(_CACHE) is None:
        ksp.setAttr(_CACHE, SolveCache())
    return ksp.getAttr(_CACHE)


def _describe(info: PCInfo, errors: NDArray) -> str:
    pairs = zip(info.layout.names, errors, strict=True)
    return ", ".join(f"{name} {error:.1e}" for name, error in pairs)
