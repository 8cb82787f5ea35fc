"""The state behind one MPETPC: its options, its solvers, and the warnings that it has issued.

`MPETPC` has PETSc's callbacks, and delegates to a `Preconditioner`. The solvers are in a `SetUp`,
which a `Slot` holds and keeps up to date. The slot belongs to the `Preconditioner`, except under
Firedrake's `solve(a == L, w)`. That function makes a new PC at each call, so the slot is borrowed
from a `Shelf` on the function space.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._diagnosis import free_rigid_motions, likely_cause, unread_options
from .._frontends import place_for_set_ups
from .._krylov import PCInfo, SolveCache
from .._options import Config, read_options, stated_options
from .._petsc import (
    check_installation,
    identity,
    is_outermost_set_up,
    is_reused,
    making_plain_matrices,
    mark_as_used,
    mpi,
    prefix_of,
    read,
    reporting_errors,
    set_failed,
    supplied,
    version,
    write,
)
from .._policy import Rebuild
from .._report import MPETWarning, warn
from .._setup import Request, SetUp, Slot, softening_factor
from .._solvers import Operator
from .._system import State
from .choices import PREONLY, ksp_options
from .foreign import measured_inverse_norm
from .shelf import Shelf

# The name of the attribute under which a function space keeps its `Shelf`.
_SHELF = "_petsc_mpet_shelf"

_CITATION = """@misc{piersanti-mpet-congruence,
  title  = {Parameter robust preconditioning by congruence for multiple-network poroelasticity},
  author = {Piersanti, E. and Lee, J. J. and Thompson, T. and Mardal, K.-A. and Rognes, M. E.},
}
"""


class Preconditioner:
    """Builds, updates and applies the solvers of one MPETPC.

    It implements the protocol `solve.AnyPC`. Its methods take the PETSc PC as an argument, because
    storing the PC would create a reference cycle.
    """

    def __init__(self, is_subclass: bool) -> None:
        """`is_subclass` says that the PC's context is an instance of a subclass of MPETPC.

        A subclass may override `apply`, so GMRES must not bypass that method.
        """
        self._is_subclass = is_subclass
        self._stated: dict[str, Any] = {}
        """The `pc_mpet_` and `mpet_` options as `setFromOptions` saw them. The caller may delete
        them from the database afterwards.
        """
        self._ksp_options: dict[str, str] = {}
        """The `ksp_` and `snes_ksp_` options, saved for the same reason."""
        self._config: Config | None = None
        self._slot: Slot | None = None
        self._is_on_shelf = False
        """Whether the slot is borrowed from a `Shelf`, and so outlives this PC."""
        self._warned: set[str] = set()
        """The topics of the warnings that have been issued."""
        self._softening: tuple[object, float] = None, 1
        """The key and the factor that `_inverse_norm_for_other_operator` has last computed."""
        self._apply_event = PETSc.Log.Event("MPETApply")
        self.ksp_type: str | None = None
        """The type of the KSP that has last used the PC, or "mpet" for this package's GMRES."""
        self.solves: dict[int, bool] = {}
        """The KSPs that are now solving with the PC, by handle, and whether each is flexible."""
        self.rebuilt, self.set_up_seconds = Rebuild.NOTHING, 0.0
        """The largest `Rebuild` since the last solve ended, and the total time of those updates."""

    # Building and releasing the set-up

    def remember_options(self, pc: PETSc.PC) -> None:
        self._stated |= stated_options(prefix_of(pc))
        self._ksp_options |= ksp_options(pc)
        self._config = None

    @contextmanager
    def with_ksp_options(self, pc: PETSc.PC) -> Iterator[None]:
        """Put the saved `ksp_` options back into the database for the duration of the block."""
        with supplied(prefix_of(pc), self._ksp_options):
            yield

    def update(self, pc: PETSc.PC, called_by_petsc: bool = False) -> Rebuild:
        """Bring the set-up up to date, and return how much was rebuilt.

        `called_by_petsc` marks a call from `setUp`, which PETSc makes whenever the matrix has
        changed and the PC is not lagged.
        """
        start = perf_counter()
        with self.discarding_set_up_on_error(pc), making_plain_matrices():
            if called_by_petsc or self._config is None:
                check_installation(pc)
                PETSc.Sys.registerCitation(_CITATION)
                with self.with_ksp_options(pc):
                    self._config = read_options(prefix_of(pc), self._stated)
            config = self._config
            ksp_type = self.ksp_type or _likely_ksp_type(config.krylov_method)
            is_lagged = not called_by_petsc and is_reused(pc)
            request = Request(pc, config, ksp_type, is_lagged)

            slot, rebuilt = self._current_slot(pc), Rebuild.NOTHING
            # Before most solves nothing has changed. Check for that outside `_rebuild`, so that
            # `-log_view` does not count the check as an MPETSetUp event.
            if called_by_petsc or slot is None or slot.update(request, up_to=Rebuild.NOTHING):
                rebuilt = self._rebuild(request)
            set_up = self.set_up(pc)
            set_up.method.check(ksp_type, set_up.form, set_up.solvers)
            for topic, message in set_up.report.warnings.items():
                self.warn_once(pc, topic, message)
        self.rebuilt = max(self.rebuilt, rebuilt)
        self.set_up_seconds += perf_counter() - start
        return rebuilt

    @PETSc.Log.EventDecorator("MPETSetUp")
    def _rebuild(self, request: Request) -> Rebuild:
        pc, config = request.pc, request.config
        with supplied(config.prefix + "mpet_", config.inner):
            rebuilt = (self._current_slot(pc) or self._find_a_slot(request)).update(request)
            if rebuilt is Rebuild.METHOD:
                self._warn_of_unread_options(pc, self.set_up(pc))
            else:
                # The first set-up has read these options, so `-options_left` must not list them.
                mark_as_used(config.prefix + "mpet_", config.inner)
        return rebuilt

    def _current_slot(self, pc: PETSc.PC) -> Slot | None:
        """Return this PC's slot, or None if it has none or the shelf has lent it to another PC."""
        return self._slot if self._slot and self._slot.pc_id == identity(pc) else None

    def _find_a_slot(self, request: Request) -> Slot:
        """Give this PC a slot: one from the shelf under Firedrake's `solve`, or else a new one."""

        def is_reusable(slot: Slot) -> bool:
            return slot.update(request, up_to=Rebuild.OPERATOR_COPY) <= Rebuild.OPERATOR_COPY

        slot, place = Slot(), place_for_set_ups(request.pc)
        if place is not None:
            shelf = place.store.setdefault(_SHELF, Shelf())
            slot = shelf.take((place.kind, request.config.for_set_up), is_reusable)
        self._slot, self._is_on_shelf = slot, place is not None
        slot.pc_id, slot.is_busy = identity(request.pc), bool(self.solves)
        return slot

    def present_set_up(self, pc: PETSc.PC) -> SetUp | None:
        """Return the set-up if there is one, without building any."""
        slot = self._current_slot(pc)
        return slot.set_up if slot else None

    def set_up(self, pc: PETSc.PC) -> SetUp:
        """Return the set-up, and build one first if an error has left none.

        PETSc does not call `setUp` again after such an error.
        """
        if self.present_set_up(pc) is None:
            self.update(pc)
        set_up = self.present_set_up(pc)
        assert set_up is not None
        return set_up

    def release(self, pc: PETSc.PC, successor: "Preconditioner | None" = None) -> None:
        """Give up the set-up.

        It passes to the `successor`, which is the next context of the same PC, if there is one.
        Otherwise it stays on its shelf if it came from one, and is destroyed if not.
        """
        slot, self._slot = self._current_slot(pc), None
        if slot is None:
            return
        slot.is_busy = False
        if successor is not None:
            successor._slot, successor._is_on_shelf = slot, self._is_on_shelf
        elif not self._is_on_shelf:
            slot.clear()

    @contextmanager
    def discarding_set_up_on_error(self, pc: PETSc.PC) -> Iterator[None]:
        """Discard the set-up after an error or Ctrl-C, which may leave inner vectors locked."""
        try:
            with reporting_errors():
                yield
        except BaseException:
            self.solves.clear()
            self.ksp_type = self._config = None
            if slot := self._current_slot(pc):
                slot.clear()
            raise

    # Applying the preconditioner

    def begin_solve(self, ksp: PETSc.KSP, is_flexible: bool) -> None:
        self.solves[ksp.handle] = is_flexible
        self._update_busy_flag(ksp.pc)

    def end_solve(self, ksp: PETSc.KSP) -> None:
        self.solves.pop(ksp.handle, None)
        self._update_busy_flag(ksp.pc)

    def _update_busy_flag(self, pc: PETSc.PC) -> None:
        if slot := self._current_slot(pc):
            slot.is_busy = bool(self.solves)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        operator = self.set_up(pc).solvers.operator
        write(self._apply_to_array(pc, operator.T if transpose else operator, read(x)), y)

    def _apply_to_array(self, pc: PETSc.PC, operator: Operator, values: NDArray) -> NDArray:
        with self.discarding_set_up_on_error(pc), self._apply_event:
            result = operator(values)
        is_flexible = all(self.solves.values())
        if any(group.failed(is_flexible) for group in self.set_up(pc).solvers.groups):
            # As in PETSc's own PCs, the infinite entries make the next norm infinite, which tells
            # the other ranks of the failure.
            set_failed(pc, True)
            return np.full(len(result), np.inf)
        return result

    # The protocol `AnyPC`, through which a `Solve` uses the preconditioner

    def state(self, ksp: PETSc.KSP) -> State | None:
        return self.set_up(ksp.pc).front_end.state(ksp)

    def shared_cache(self) -> SolveCache | None:
        """Return the slot's cache if the slot is on a shelf, as the KSP then solves only once."""
        return self._slot.cache if self._slot and self._is_on_shelf else None

    def slot_cache(self, pc: PETSc.PC) -> SolveCache | None:
        """Return the slot's cache, for a solve whose calling KSP is unknown."""
        slot = self._current_slot(pc)
        return slot.cache if slot else None

    def info(self, pc: PETSc.PC, transpose: bool) -> PCInfo:
        """Return what GMRES needs to know about the PC and the KSP's matrix.

        That matrix may differ from the set-up's: the PC may be lagged, or built from a separate
        preconditioning matrix. The result then has only what is valid for the KSP's matrix.
        """
        set_up, operator = self.set_up(pc), pc.getOperators()[0]
        solvers, latest, config = set_up.solvers, set_up.latest, set_up.config
        present = version(operator)
        is_current = present == latest.version
        info = PCInfo(
            solvers.layout,
            solvers.inverse_norm,
            set_up=latest.token,
            version=present,
            is_current=is_current,
            null_spaces=latest.null_spaces,
            history=config.history,
            monitor=config.monitor,
        )
        if not is_current:
            inverse_norm = self._inverse_norm_for_other_operator(pc, info, transpose)
            return replace(info, inverse_norm=inverse_norm)
        # Aborting rebuilds the solvers, which is unsafe while an outer solve is using them too.
        if self._slot and len(self.solves) == 1:
            info = replace(info, should_abort=self._slot.should_abort)
        if set_up.copy and (set_up.copy.transposable or not transpose):
            reduced_pc = self._on_free_rows(pc, set_up, transpose)
            return replace(info, reduced_operator=set_up.copy, reduced_pc=reduced_pc)
        return info

    def _on_free_rows(
        self, pc: PETSc.PC, set_up: SetUp, transpose: bool
    ) -> Callable[[NDArray], NDArray] | None:
        """Return the PC as a function on arrays without the Dirichlet rows, if it can be one.

        GMRES calls that function directly, which saves copying to and from PETSc's vectors.
        """
        if self._is_subclass or (operator := set_up.on_free_rows) is None:
            return None
        return lambda values: self._apply_to_array(
            pc, operator.T if transpose else operator, values
        )

    def _inverse_norm_for_other_operator(
        self, pc: PETSc.PC, info: PCInfo, transpose: bool
    ) -> float:
        """Estimate ‖(BA)⁻¹‖ for the PC B, if the KSP's matrix A is not the set-up's matrix.

        The set-up's own estimate is multiplied by the factor by which A has smaller entries. If A's
        entries cannot be read, a trial on a random error gives the estimate.
        """
        key = info.set_up, info.version, transpose
        if key != self._softening[0]:
            set_up, operator = self.set_up(pc), pc.getOperators()[0]
            factor = softening_factor(set_up, operator, operator == set_up.front_end.operator(pc))
            if factor is None:
                factor = measured_inverse_norm(pc, info.layout, transpose) / info.inverse_norm
            self._softening = key, max(factor, 1)
        return info.inverse_norm * self._softening[1]

    def record(self, pc: PETSc.PC, count: int, was_aborted: bool, has_failed: bool) -> bool:
        """Record a solve's iterations, and return whether to restart it with rebuilt solvers."""
        assert self._slot is not None
        self._slot.record(count, was_aborted, has_failed)
        may_rebuild = (was_aborted or has_failed) and len(self.solves) == 1
        return may_rebuild and self.update(pc) > Rebuild.OPERATOR_COPY

    # Diagnoses and warnings

    def explain_failure(self, pc: PETSc.PC, symptom: str) -> str:
        """Return the message for a failed solve.

        If the solid has a rigid motion that no boundary condition prevents, the message says so.
        Otherwise it is `symptom`, followed by any cause of slowness for which there is evidence.
        """
        set_up = self.set_up(pc)
        arrange, layout = set_up.method.condensation.to_operator, set_up.solvers.layout
        with making_plain_matrices():
            matrix = pc.getOperators()[0]
            rigid_motions = free_rigid_motions(matrix, set_up.front_end, layout, arrange)
        cause = self.cause_of_slowness(pc, only_if_measured=True)
        return rigid_motions or " ".join(filter(None, (symptom, cause)))

    def cause_of_slowness(self, pc: PETSc.PC, only_if_measured: bool = False) -> str | None:
        """Return the likely cause of a slow solve. With `only_if_measured`, do not guess."""
        set_up = self.set_up(pc)
        operator = set_up.front_end.operator(pc)
        is_lagged = is_reused(pc) and version(operator) != set_up.latest.version
        facts = set_up.report.blocks, set_up.front_end.fields, set_up.form, is_lagged
        return likely_cause(mpi(pc), *facts, only_if_measured)

    def _warn_of_unread_options(self, pc: PETSc.PC, set_up: SetUp) -> None:
        groups, config = set_up.solvers.groups, set_up.config
        prefixes = [prefix_of(ksp) for group in groups for ksp in group.ksps]
        for name, message in unread_options(mpi(pc), config, prefixes).items():
            self.warn_once(pc, name, message)

    def warn_once(self, pc: PETSc.PC, topic: str, message: str) -> None:
        if topic not in self._warned:
            warn(pc.comm.rank, message, MPETWarning)
            self._warned.add(topic)


def _likely_ksp_type(stated: str) -> str:
    """Guess the type of the calling KSP before its first solve, from the option `ksp_type`.

    `preSolve` corrects a wrong guess, at the cost of another set-up.
    """
    return "mpet" if stated in ("", *PREONLY) and is_outermost_set_up() else stated
