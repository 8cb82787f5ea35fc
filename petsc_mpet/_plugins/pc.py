"""MPETPC: the methods that PETSc calls."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._frontends import front_end_for, place_for_set_ups
from .._krylov import PCInfo, SolveCache
from .._method import FLEXIBLE_METHODS
from .._model import Model
from .._options import read_options, solver_options, stated_options
from .._petsc import (
    Scope,
    Use,
    apply_as_the_ksp_does,
    check_installation,
    count_solves,
    identity,
    is_outermost_set_up,
    living,
    mark_as_used,
    prefix_of,
    reporting_errors,
    set_failed,
    supplied,
    use_of_the_pc,
)
from .._preconditioner import Preconditioner
from .._report import MPETWarning, warn
from .._system import Role, State
from .choices import PREONLY, calling_options, restart, why_petsc_decides
from .shelf import Shelf
from .solve import Solve

_Reason = PETSc.KSP.ConvergedReason
# After these there is no iterate to go on from.
_LOST = _Reason.DIVERGED_NANORINF, _Reason.DIVERGED_PCSETUP_FAILED
_SHELF = "_petsc_mpet_shelf"
_CITATION = """@misc{piersanti-mpet-congruence,
  title  = {Parameter robust preconditioning by congruence for multiple-network poroelasticity},
  author = {Piersanti, E. and Lee, J. J. and Thompson, T. and Mardal, K.-A. and Rognes, M. E.},
}
"""


class MPETPC:
    """A block preconditioner for multiple-network poroelasticity, Biot and pressure-only MPT.

    It approximates the inverse of [A Bᵀ; B −S] by one cycle each for the displacement, the
    total pressure and the networks, which a J×J congruence P decouples into scalar modes.

    Under any of PETSc's Krylov methods it finishes the solve, so as to keep MPETKSP's promise.

    Its options begin with `pc_mpet_`. The inner solvers have the prefixes
    `mpet_displacement_`, `mpet_total_pressure_`, `mpet_network_` and `mpet_network_0_`, ….
    """

    _unattached: "weakref.ref[MPETPC] | None" = None
    """petsc4py replaces the context whenever the options are read. It makes the new one first."""

    def __init__(self) -> None:
        self._inner: Preconditioner | None = None
        self._method: str | None = None
        """The type of the KSP that called last."""
        self._solving: dict[int, tuple[bool, Solve | None]] = {}
        """For each KSP at work, whether it is flexible, and the solve if we are to finish it."""
        self._overheard: list[bool] | None = None
        """While this is a list, PETSc's calls do nothing but note whether they are transposed."""
        self._stopping: list[str] = []
        self._warned: set[str] = set()
        self._applying = PETSc.Log.Event("MPETApply")
        self._stated: dict[str, Any] = {}
        self._for_solvers: dict[str, Any] = {}
        self._read: dict[str, Any] = {}
        """The inner solvers' options, as the database last had them."""
        self._inherited: tuple[int, dict[str, Any], Preconditioner] | None = None
        """The PC, options and set-up of the context that this one has replaced."""
        self._shelf: weakref.ref[Shelf] | None = None
        """Where the set-up stays after this PC has gone, if anywhere."""
        MPETPC._unattached = weakref.ref(self)

    def create(self, pc: PETSc.PC) -> None:
        living[id(self)] = "PC", pc.handle
        MPETPC._unattached = None

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Keep the options, as the caller may delete them before the set-up."""
        self._stated |= stated_options(prefix_of(pc))
        self._for_solvers |= solver_options(prefix_of(pc)) | calling_options(pc)
        self._read = solver_options(prefix_of(pc))

    def setUp(self, pc: PETSc.PC) -> None:
        with self._setting_up(pc):
            check_installation(pc)
            PETSc.Sys.registerCitation(_CITATION)
            self._options = options = read_options(prefix_of(pc), self._stated)
            self._take_inheritance(pc)
            inner, method = self._inner, self._method or _likely_method(options.krylov_method)

            def follows(set_up: Preconditioner, may_renew: bool) -> bool:
                front_end = set_up.front_end
                stated = options.parameters, front_end.parameters(pc)
                if front_end.fields.not_mpet:  # Then nothing depends on them.
                    stated = {}, None
                model = Model.read(*stated, max(front_end.fields.count(Role.NETWORK), 1))
                return set_up.update(pc, model, method, may_renew)

            if not (inner and inner.settings == options.settings and inner.front_end.follows(pc)):
                self.reset(pc)
                self._inner = inner = self._find_a_set_up(pc, partial(follows, may_renew=False))
            follows(inner, may_renew=True)
            self._pass_on_warnings(pc, inner)

    def _find_a_set_up(
        self, pc: PETSc.PC, suits: Callable[[Preconditioner], bool]
    ) -> Preconditioner:
        """Return a new one, or an earlier solver's if both were made for a single solve."""
        settings, place = self._options.settings, place_for_set_ups(pc)
        if place is None:
            return Preconditioner(pc, front_end_for(pc, settings), settings)
        shelf = place.store.setdefault(_SHELF, Shelf())
        inner_options = solver_options(prefix_of(pc))
        self._shelf, kind = weakref.ref(shelf), (place.kind, settings, inner_options)
        found = shelf.take(kind, self, lambda x: x.front_end.follows(pc) and suits(x))
        if found is None:
            found = Preconditioner(pc, front_end_for(pc, settings), settings)
            shelf.add(kind, self, found)
        else:
            mark_as_used(prefix_of(pc), inner_options)
        return found

    def _let_go(self, set_up: Preconditioner) -> None:
        if self._inner is set_up:
            self._inner = None

    def _shared_cache(self) -> SolveCache | None:
        return self._inner.cache if self._inner and self._shelf else None

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._overheard is not None:
            return
        # PETSc counts the solves that are open, and refuses a third. An error leaves one open.
        with self._overhearing():
            count_solves(pc, ksp, -1)
        set_failed(pc, False)
        self._solving.pop(ksp.handle, None)
        with self._failing_cleanly(pc), supplied(prefix_of(pc), self._for_solvers):
            method, why = _method_of(ksp), None
            if method in PREONLY:
                why = "inside another PC" if use_of_the_pc() is Use.CORRECTED else None
            elif method != "mpet":
                why = why_petsc_decides(ksp)
            self._method = "mpet" if method in PREONLY and not why else method
            inner = self._ready(pc)
            inner.prepare(pc, self._method, in_use=bool(self._solving))
            self._pass_on_warnings(pc, inner)

            solve, self._stopping = None, []
            if method != "mpet" and why:
                self._stopping = [f"convergence test: PETSc's, {why}"]
            elif method != "mpet":
                solve = Solve(
                    ksp, b, x, self._state(ksp), restart(prefix_of(ksp)), self._shared_cache()
                )
            self._solving[ksp.handle] = method in {*FLEXIBLE_METHODS, *PREONLY, "richardson"}, solve

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._overheard is not None:
            return
        try:
            _, solve = self._solving.get(ksp.handle, (True, None))
            if solve is not None and ksp.reason == _Reason.CONVERGED_ATOL and ksp.norm:
                self._stopping = ["convergence test: PETSc's, as ksp_atol is met"]
            elif solve is not None and ksp.reason not in (*_LOST, _Reason.CONVERGED_ATOL):
                transpose = self._is_transposed(ksp)
                self._stopping = solve.run(ksp, self, transpose, True)
        finally:
            self._solving.pop(ksp.handle, None)
            with self._overhearing():
                count_solves(pc, ksp, +1)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=True)

    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self._apply_to_columns(pc, X, Y, transpose=False)

    def matApplyTranspose(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self._apply_to_columns(pc, X, Y, transpose=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._inner is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in self._stopping:
                viewer.printfASCII(line + "\n")
            self._inner.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        self._take_inheritance(pc)
        inner, self._inner = self._inner, None
        if inner is not None and self._shelf is None:
            inner.destroy()
        self._shelf = None

    def destroy(self, pc: PETSc.PC) -> None:
        living.pop(id(self), None)
        self._take_inheritance(pc)
        heir = MPETPC._unattached and MPETPC._unattached()
        if heir and self._inner and not (heir._inherited or self._shelf):
            heir._inherited, self._inner = (identity(pc), self._read, self._inner), None
        self.reset(pc)

    def _take_inheritance(self, pc: PETSc.PC) -> None:
        if self._inherited is not None:
            (owner, read, inner), self._inherited = self._inherited, None
            if (owner, read) == (identity(pc), self._read):
                self._inner = inner
            else:
                inner.destroy()

    def _ready(self, pc: PETSc.PC) -> Preconditioner:
        if self._inner is None:  # PETSc does not call again for an update that raised.
            self.setUp(pc)
        assert self._inner is not None
        return self._inner

    def _state(self, ksp: PETSc.KSP) -> State | None:
        return self._ready(ksp.pc).front_end.state(ksp)

    def _info(self, pc: PETSc.PC, transpose: bool) -> PCInfo:
        info, reduced = self._ready(pc).info(pc.getOperators()[0], transpose), None
        # The short cut would go past a subclass's `apply`.
        if info.reduced_pc and type(self) is MPETPC:
            reduced = partial(self._apply_to_free_rows, pc, info.reduced_pc)
        options = self._options
        return replace(info, reduced_pc=reduced, history=options.history, monitor=options.monitor)

    def _record(self, pc: PETSc.PC, count: int) -> None:
        self._ready(pc).record(count)

    def _renew(self, pc: PETSc.PC) -> None:
        with self._setting_up(pc):
            (inner := self._ready(pc)).renew(pc, self._method or "mpet")
            self._pass_on_warnings(pc, inner)

    def _apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        if self._overheard is not None:
            self._overheard.append(transpose)
            return
        with self._failing_cleanly(pc):
            inner = self._ready(pc)
            if not self._solving and use_of_the_pc() is Use.FINAL:
                failed = not self._solve_unannounced(pc, x, y, transpose)
            else:
                with self._applying:
                    inner.apply(pc, x, y, transpose)
                failed = self._has_failed(pc)
        if failed:
            # The next norm carries this to the other ranks, as in PETSc's own PCs.
            set_failed(pc, True)
            y.set(np.inf)

    def _apply_to_free_rows(
        self, pc: PETSc.PC, solver: Callable[[NDArray], NDArray], values: NDArray
    ) -> NDArray:
        with self._failing_cleanly(pc), self._applying:
            result = solver(values)
        if self._has_failed(pc):
            set_failed(pc, True)
            result[:] = np.inf
        return result

    def _has_failed(self, pc: PETSc.PC) -> bool:
        return self._ready(pc).failed(all(flexible for flexible, _ in self._solving.values()))

    def _apply_to_columns(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat, transpose: bool) -> None:
        set_failed(pc, False)
        with Scope() as scope:
            x, y = (scope.own(X.createVecLeft()) for _ in range(2))
            for column in range(X.getSize()[1]):
                self._apply(pc, X.getColumnVector(column, x), y, transpose)
                Y.getDenseArray()[:, column] = y.array_r

    def _solve_unannounced(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> bool:
        """Solve for a `preonly` that has not called `preSolve`; return whether that converged.

        `matSolve` does not, nor does a KSP whose own PC holds this one. Only the options can then
        give the tolerances.
        """
        with Scope() as scope, supplied(prefix_of(pc), self._for_solvers):
            (inner := self._ready(pc)).prepare(pc, "mpet", in_use=False)
            self._method = "mpet"
            ksp = scope.own(PETSc.KSP().create(pc.comm))
            ksp.setType("preonly")
            ksp.setOptionsPrefix(prefix_of(pc))
            ksp.setPC(pc)
            self._solving[ksp.handle] = True, None
            solve = Solve(ksp, b, x, None, restart(prefix_of(pc)), inner.cache)
            self._stopping = solve.run(ksp, self, transpose, False)
            self._solving.clear()
            return ksp.reason > 0

    def _is_transposed(self, ksp: PETSc.KSP) -> bool:
        with self._overhearing() as calls, Scope() as scope:
            apply_as_the_ksp_does(ksp, [scope.own(ksp.getRhs().duplicate()) for _ in range(3)])
        return any(calls)

    def _pass_on_warnings(self, pc: PETSc.PC, inner: Preconditioner) -> None:
        for topic, message in inner.warnings().items():
            if topic not in self._warned:
                warn(pc.comm.rank, message, MPETWarning)
                self._warned.add(topic)

    @contextmanager
    def _overhearing(self) -> Iterator[list[bool]]:
        self._overheard = []
        try:
            yield self._overheard
        finally:
            self._overheard = None

    @contextmanager
    def _setting_up(self, pc: PETSc.PC) -> Iterator[None]:
        with (
            PETSc.Log.Event("MPETSetUp"),
            self._failing_cleanly(pc),
            supplied(prefix_of(pc), self._for_solvers),
        ):
            yield

    @contextmanager
    def _failing_cleanly(self, pc: PETSc.PC) -> Iterator[None]:
        try:
            with reporting_errors():
                yield
        except BaseException:  # Ctrl-C too leaves a set-up half done.
            self._solving.clear()
            if self._inner and (shelf := self._shelf and self._shelf()):
                shelf.discard(self._inner)
            self._shelf = None
            self.reset(pc)
            self._method = None
            raise


def _method_of(ksp: PETSc.KSP) -> str:
    context = ksp.getPythonContext() if ksp.getType() == "python" else None
    return getattr(context, "_mpet_method", ksp.getType())


def _likely_method(stated: str) -> str:
    """Guess the type of a KSP that has not shown itself yet; `preSolve` puts a wrong one right."""
    return "mpet" if stated in ("", *PREONLY) and is_outermost_set_up() else stated
