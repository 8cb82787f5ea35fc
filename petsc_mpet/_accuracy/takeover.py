"""Standing in for a KSP's convergence test during one solve.

GMRES hands over at its first residual, as `Refinement` is GMRES too, and `preonly` becomes GMRES
for the time of the solve. Any other method runs until PETSc's test is met, and hands over then.
The KSP's monitors, iteration count and reason show the work either way.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import DefaultTest, Operator, Scope, has_default_test, option_text, under, version
from .._system import Layout
from .refinement import Experience, Limits, Refinement
from .system import System

_Norm, _Reason = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason
Precondition = Callable[[bool, PETSc.Vec, PETSc.Vec], None]
Residual = Callable[[PETSc.Vec, PETSc.Vec], None]

# PETSc's 30 is short of what a hard problem takes, and a restart throws its progress away.
_RESTART = 100
# Whoever leaves `preonly` in comes from a direct solver, and has never chosen a tolerance.
_PREONLY_RTOL = 1e-8
# Over this last reduction, the residual is made of the same slow modes as at the end.
_NEAR_THE_END = 100
# In operators. The rest of the PC keeps up to one and a half.
_HISTORY_MEMORY = 1


def why_petsc_decides(ksp: PETSc.KSP) -> str | None:
    """Return what the user has chosen in place of our test, if anything."""
    prefix = ksp.getOptionsPrefix() or ""
    for option in "ksp_convergence_test", "ksp_norm_type", "ksp_converged_maxits":
        if under(prefix + option):
            return f"as {option} is set"
    if not has_default_test(ksp):
        return "as the KSP has a convergence test of its own"
    if ksp.getNormType() != _usual_norm(ksp):
        return "as the KSP has a norm type of its own"
    return None


def _usual_norm(ksp: PETSc.KSP) -> int:
    if ksp.getType() == "preonly":
        return _Norm.NONE
    # PETSc does not tell a side that was chosen from one that a chosen norm implied.
    right = ksp.getPCSide() == PETSc.PC.Side.RIGHT
    return _Norm.UNPRECONDITIONED if right else _Norm.PRECONDITIONED


class _SNESState:
    """The `Base` that a SNES leaves on the matrix."""

    def __init__(
        self, vector: PETSc.Vec, system: System, final: bool, residual: Residual | None
    ) -> None:
        self._vector, self._system, self._residual = vector, system, residual
        self.values, self.final = system.read(vector), final

    def clear(self) -> NDArray | None:
        if self._residual is None:
            return None
        self.values = np.where(self._system.free, 0, self.values)
        self._system.write(self.values, self._vector)
        with Scope() as scope:
            b = scope.own(self._vector.duplicate())
            self._residual(self._vector, b)
            return self._system.read(b)


class Takeover:
    """Lasts from `preSolve` to `postSolve`, which calls `close`."""

    failure: str | None = None
    """Which field was not brought within the tolerance, and the likely cause."""
    _errors: NDArray | None = None

    def __init__(
        self,
        ksp: PETSc.KSP,
        precondition: Precondition,
        layout: Layout,
        experience: Mapping[bool, Experience],
        *,
        stand_in: Operator,
        history: int,
        state: PETSc.Vec | None,
        residual: Residual | None,
        show: bool,
        guard: Callable[[], AbstractContextManager[None]],
    ) -> None:
        """`state` is the calling SNES's, and `residual` is its function if that is affine."""
        self._ksp, self._precondition, self._layout = ksp, precondition, layout
        self._experience, self._history, self._show = experience, history, show
        self._stand_in = stand_in
        self._state, self._residual = state, residual
        prefix = ksp.getOptionsPrefix() or ""
        self._final = option_text(prefix + "snes_type") == "ksponly"
        self._restart = int(option_text(prefix + "ksp_gmres_restart") or _RESTART)
        self._monitored = bool(ksp.getMonitor() or under(prefix + "ksp_monitor_"))
        self._scope = Scope()
        self._solution: PETSc.Vec | None = None
        self._first: tuple[PETSc.Vec, PETSc.Vec] | None = None
        self._earlier: PETSc.Vec | None = None
        self._near_the_end = 0.0
        self._transpose = self._judged = False

        self._was_preonly = ksp.getType() == "preonly"
        if self._was_preonly:
            ksp.setType("gmres")
            ksp.setNormType(_Norm.DEFAULT)
            ksp.setUp()
        on_the_left = ksp.getPCSide() == PETSc.PC.Side.LEFT
        watched = ksp.getComputeSingularValues()
        self._at_once = ksp.getType() == "gmres" and on_the_left and not watched
        self._petsc_test = DefaultTest(ksp)
        self._guard = guard
        ksp.setConvergenceTest(self._test)

    def observe(self, r: PETSc.Vec, z: PETSc.Vec, transpose: bool) -> None:
        """Take note of an application that the KSP has asked for."""
        self._transpose = transpose and self._ksp.getType() != "bicg"
        if self._at_once:
            self._first = self._scope.own(r.copy()), self._scope.own(z.copy())

    def close(self) -> None:
        """Leave the solution in the KSP, and the KSP as it was."""
        ksp = self._ksp
        if ksp.reason > 0 and not self._judged:
            # MINRES calls it converged, without asking any test, once its iterate exceeds 7e7.
            ksp.setConvergedReason(self._refine(ksp.getIterationNumber(), ksp.getSolution().copy))
        if self._solution is not None:
            self._solution.copy(ksp.getSolution())
        self._petsc_test.restore()
        if self._was_preonly:
            ksp.setType("preonly")
            ksp.setNormType(_Norm.NONE)
        self._scope.destroy()

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if not self._at_once:
            reason = self._petsc_test(iteration, norm)
            if reason != _Reason.CONVERGED_RTOL:
                self._judged = reason != _Reason.ITERATING
                self._remember_iterate(iteration, norm)
                return reason
        with self._guard():
            return self._refine(iteration, ksp.buildSolution)

    def _remember_iterate(self, iteration: int, norm: float) -> None:
        """Keep one from shortly before the end, against which the last one's error shows."""
        if iteration == 0:
            self._near_the_end = _NEAR_THE_END * self._ksp.rtol * norm
        elif self._earlier is None and norm <= self._near_the_end:
            self._earlier = self._ksp.buildSolution(self._scope.own(self._ksp.getRhs().duplicate()))

    def _refine(self, iteration: int, build_iterate: Callable[[PETSc.Vec], PETSc.Vec]) -> int:
        ksp, self._judged = self._ksp, True
        precondition = partial(self._precondition, self._transpose)
        matrix = ksp.getOperators()[0]
        system = System(
            matrix,
            self._stand_in,
            ksp.getRhs(),
            precondition,
            self._layout,
            self._transpose,
            self._scope,
        )
        iterate = build_iterate(self._scope.own(ksp.getRhs().duplicate()))
        b, x = system.read(ksp.getRhs()), system.read(iterate)
        if self._first is not None:
            r, z = map(system.read, self._first)
        else:
            r = b - system.multiply(x)
            z = system.precondition(r)

        base = None
        if self._state is not None and not self._transpose:
            base = _SNESState(self._state, system, self._final, self._residual)
        monitor = self._monitor(system, iteration, x)
        limits, experience = self._limits(iteration), self._experience[self._transpose]
        if experience.version != version(matrix) or experience.version is None:
            experience.version, experience.precision = version(matrix), None
        refinement = Refinement(system, b, x, base, limits, experience, monitor)
        if self._earlier is not None:
            refinement.learn_from(system.read(self._earlier), z)
        reason = refinement.run(r, z)
        if reason == _Reason.DIVERGED_NANORINF:
            # PETSc's test tells a failed PC from a bad number.
            return self._petsc_test(ksp.getIterationNumber() + 1, np.nan)
        system.write(refinement.x, iterate)
        self._solution, self.failure, self._errors = iterate, refinement.failure, refinement.errors
        return reason

    def _limits(self, used: int) -> Limits:
        rtol, atol, _, most = self._ksp.getTolerances()
        rtol = min(rtol, _PREONLY_RTOL) if self._was_preonly else rtol
        matrix, history = self._ksp.getOperators()[0], self._history
        if matrix.getType() in ("seqaij", "mpiaij"):
            # An entry takes 12 bytes, and a pair of vectors 16 a row.
            room = _HISTORY_MEMORY * 12 * matrix.getInfo()["nz_used"] / (16 * matrix.getSize()[0])
            history = min(history, max(int(room), 3))
        return Limits(rtol, atol, most - used, self._restart, history)

    def _monitor(self, system: System, first: int, start: NDArray) -> Callable:
        ksp, iteration = self._ksp, first
        # Monitors build the iterate from the KSP's own solution vector.
        offset = system.read(ksp.getSolution()) - start if self._monitored else None

        def monitor(norm: float, errors: NDArray, iterate: Callable[[], NDArray]) -> None:
            nonlocal iteration
            iteration += 1
            if offset is not None:
                system.write(offset + iterate(), ksp.getSolution())
            ksp.setIterationNumber(iteration)
            ksp.setResidualNorm(norm)
            ksp.logConvergenceHistory(norm)
            ksp.monitor(iteration, norm)
            if self._show:
                PETSc.Sys.Print(f"{iteration:5} {self._describe(errors)}", comm=ksp.comm)

        return monitor

    def report(self) -> list[str]:
        """Return lines for `-ksp_view`."""
        how = ", by GMRES in place of preonly" * self._was_preonly
        lines = [f"convergence test: each field's estimated error{how}"]
        lines += [] if self._errors is None else [f"  {self._describe(self._errors)}"]
        return lines + ([f"  not converged: {self.failure}"] if self.failure else [])

    def _describe(self, errors: NDArray) -> str:
        pairs = zip(self._layout.names, errors, strict=True)
        return "estimated errors: " + ", ".join(f"{name} {error:.1e}" for name, error in pairs)
