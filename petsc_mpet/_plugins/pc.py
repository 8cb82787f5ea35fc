"""MPETPC: the methods that PETSc calls."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .._frontends import check_configured_solve
from .._method import FLEXIBLE_METHODS
from .._petsc import (
    Scope,
    Use,
    apply_as_the_ksp_does,
    count_solves,
    living,
    prefix_of,
    reporting_errors,
    restoring_locks,
    set_failed,
    use_of_the_pc,
)
from .choices import PREONLY, restart, why_petsc_decides
from .preconditioner import Preconditioner
from .reporter import Reporter
from .solve import Outcome, Solve

_Reason = PETSc.KSP.ConvergedReason

# After these there is no iterate to go on from.
_LOST = _Reason.DIVERGED_NANORINF, _Reason.DIVERGED_PCSETUP_FAILED


class MPETPC:
    """A block preconditioner for multiple-network poroelasticity, Biot and pressure-only MPT.

    It approximates the inverse of [A Bᵀ; B −S] by one cycle each for the displacement, the total
    pressure and the networks, which a J×J congruence P decouples into scalar modes. Under any of
    PETSc's Krylov methods it finishes the solve, so that MPETKSP's accuracy guarantee holds.

    Its options begin with `pc_mpet_`. The inner solvers have the prefixes
    `mpet_displacement_`, `mpet_total_pressure_`, `mpet_network_` and `mpet_network_0_`, ….
    """

    _newest: "weakref.ref[MPETPC] | None" = None
    """A context that has no PC yet. Whenever the options are read, petsc4py makes a new context
    and then destroys the old one, which hands its set-up to the new one."""

    def __init__(self) -> None:
        self._preconditioner = Preconditioner(has_own_apply=type(self) is not MPETPC)
        self._reporter = Reporter(self._preconditioner)
        self._to_finish: dict[int, Solve] = {}
        """The solves of PETSc's own methods that `postSolve` will finish, by the KSP's handle."""
        self._locked: dict[int, PETSc.Vec] = {}
        """The right-hand side that each of those methods has locked."""
        self._probed: list[bool] | None = None
        """While this is a list, PETSc's calls only note in it whether they are transposed."""
        MPETPC._newest = weakref.ref(self)

    def create(self, pc: PETSc.PC) -> None:
        living[id(self)] = "PC", pc.handle
        MPETPC._newest = None

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self._preconditioner.remember_options(pc)

    def setUp(self, pc: PETSc.PC) -> None:
        self._preconditioner.update(pc, is_petscs_call=True)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._probed is not None:
            return
        # PETSc counts the solves that are open, and refuses a third. An error leaves one open.
        with self._probing():
            count_solves(pc, ksp, -1)
        set_failed(pc, False)
        self._forget(ksp)

        ours, method, why = self._preconditioner, _method_of(ksp), None
        with ours.failing_cleanly(pc), ours.with_calling_options(pc):
            if method in PREONLY:
                why = "inside another PC" if use_of_the_pc() is Use.CORRECTED else None
            elif method != "mpet":
                why = why_petsc_decides(ksp)
            self._begin(ksp, "mpet" if method in PREONLY and not why else method)
            ours.begin_solve(ksp, method in {*FLEXIBLE_METHODS, *PREONLY, "richardson"})
            if method != "mpet" and why:
                self._reporter.outcome = Outcome(f"PETSc's, {why}")
            elif method != "mpet":
                length, cache = restart(prefix_of(ksp)), ours.shared_cache()
                self._to_finish[ksp.handle] = Solve(ksp, b, x, ours.state(ksp), length, cache)
            if method != "mpet":
                self._locked[ksp.handle] = b

    def _begin(self, ksp: PETSc.KSP, ksp_type: str) -> None:
        """Follow what has changed without PETSc's calling `setUp`, unless a solve is running."""
        ours, pc = self._preconditioner, ksp.pc
        if ours.solves:
            set_up = ours.set_up(pc)
            set_up.method.check(ksp_type, set_up.form, set_up.solvers)
        else:
            ours.ksp_type = ksp_type
            ours.update(pc)
        self._reporter.begin(pc)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._probed is not None:
            return
        try:
            self._locked.pop(ksp.handle, None)
            if (solve := self._to_finish.get(ksp.handle)) is not None:
                with reporting_errors(calls_the_user=True):
                    self._finish(ksp, solve)
            self._reporter.end(ksp)
            with reporting_errors():
                check_configured_solve(ksp)
        finally:
            self._forget(ksp)
            with self._probing():
                count_solves(pc, ksp, +1)

    def _finish(self, ksp: PETSc.KSP, solve: Solve) -> None:
        """Go on from where one of PETSc's methods has stopped."""
        if ksp.reason == _Reason.CONVERGED_ATOL:
            self._reporter.outcome = Outcome("PETSc's, as ksp_atol is met")
        elif ksp.reason in _LOST:
            self._reporter.outcome = solve.without_an_iterate(ksp, self._preconditioner)
        else:
            transpose = self._is_transposed(ksp)
            self._reporter.outcome = solve.run(ksp, self._preconditioner, transpose, True)

    def _forget(self, ksp: PETSc.KSP) -> None:
        self._preconditioner.end_solve(ksp)
        self._to_finish.pop(ksp.handle, None)
        self._locked.pop(ksp.handle, None)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with restoring_locks(x, *self._locked.values()):
            self._apply(pc, x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with restoring_locks(x, *self._locked.values()):
            self._apply(pc, x, y, transpose=True)

    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self._apply_to_columns(pc, X, Y, transpose=False)

    def matApplyTranspose(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self._apply_to_columns(pc, X, Y, transpose=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        set_up = self._preconditioner.present_set_up(pc)
        if set_up is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            if (outcome := self._reporter.outcome) and self._preconditioner.ksp_type:
                for line in outcome.lines:
                    viewer.printfASCII(line + "\n")
            set_up.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        self._preconditioner.release(pc)

    def destroy(self, pc: PETSc.PC) -> None:
        living.pop(id(self), None)
        successor = MPETPC._newest() if MPETPC._newest else None
        self._preconditioner.release(pc, successor._preconditioner if successor else None)

    def _apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        if self._probed is not None:
            self._probed.append(transpose)
            return
        ours = self._preconditioner
        with ours.failing_cleanly(pc):
            if ours.solves:
                ours.apply(pc, x, y, transpose)
            elif use_of_the_pc() is Use.FINAL:
                self._solve_unannounced(pc, x, y, transpose)
            else:  # No `preSolve` has looked for new options or a new null space.
                ours.update(pc)
                ours.apply(pc, x, y, transpose)

    def _apply_to_columns(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat, transpose: bool) -> None:
        set_failed(pc, False)
        with Scope() as scope:
            x, y = (scope.own(X.createVecLeft()) for _ in range(2))
            for column in range(X.getSize()[1]):
                self._apply(pc, X.getColumnVector(column, x), y, transpose)
                Y.getDenseArray()[:, column] = y.array_r

    def _solve_unannounced(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        """Solve for a `preonly` that has not called `preSolve`.

        `matSolve` does not call it, nor does a KSP whose own PC holds this one. Only the options
        can then give the tolerances.
        """
        ours = self._preconditioner
        with Scope() as scope, ours.with_calling_options(pc):
            ksp = scope.own(PETSc.KSP().create(pc.comm))
            ksp.setType("preonly")
            ksp.setOptionsPrefix(prefix_of(pc))
            ksp.setPC(pc)
            self._begin(ksp, "mpet")
            ours.begin_solve(ksp, is_flexible=True)
            solve = Solve(ksp, b, x, None, restart(prefix_of(pc)), ours.slot_cache(pc))
            self._reporter.outcome = solve.run(ksp, ours, transpose, False)
            self._reporter.end(ksp)
            ours.end_solve(ksp)
            if ksp.reason < 0:
                set_failed(pc, True)
                x.set(float("inf"))

    def _is_transposed(self, ksp: PETSc.KSP) -> bool:
        with self._probing() as calls, Scope() as scope:
            apply_as_the_ksp_does(ksp, [scope.own(ksp.getRhs().duplicate()) for _ in range(3)])
        return any(calls)

    @contextmanager
    def _probing(self) -> Iterator[list[bool]]:
        self._probed = []
        try:
            yield self._probed
        finally:
            self._probed = None


def mpet_context(pc: PETSc.PC) -> MPETPC | None:
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context if isinstance(context, MPETPC) else None


def _method_of(ksp: PETSc.KSP) -> str:
    context = ksp.getPythonContext() if ksp.getType() == "python" else None
    return getattr(context, "_mpet_method", ksp.getType())
