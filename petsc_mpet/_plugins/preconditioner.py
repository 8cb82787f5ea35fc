"""What stands behind one MPETPC: its options, the slot with its set-up, and its warnings."""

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
from .._setup import Request, SetUp, Slot, softening
from .._solvers import Operator
from .._system import State
from .choices import PREONLY, calling_options
from .foreign import measured_inverse_norm
from .shelf import Shelf

_SHELF = "_petsc_mpet_shelf"

_CITATION = """@misc{piersanti-mpet-congruence,
  title  = {Parameter robust preconditioning by congruence for multiple-network poroelasticity},
  author = {Piersanti, E. and Lee, J. J. and Thompson, T. and Mardal, K.-A. and Rognes, M. E.},
}
"""


class Preconditioner:
    """It is an `AnyPC` for `Solve`. It keeps no reference to its PC, which would make a cycle."""

    def __init__(self, has_own_apply: bool) -> None:
        """A subclass of MPETPC that `has_own_apply` has to see every application."""
        self._has_own_apply = has_own_apply
        self._stated: dict[str, Any] = {}
        """The options as `setFromOptions` has seen them, since the caller may delete them."""
        self._calling: dict[str, str] = {}
        """The same for the options of the KSP."""
        self._config: Config | None = None
        self._slot: Slot | None = None
        self._is_lent = False
        """Whether the slot belongs to a `Shelf`."""
        self._warned: set[str] = set()
        self._softening: tuple[object, float] = None, 1
        self._applying = PETSc.Log.Event("MPETApply")
        self.ksp_type: str | None = None
        """The type of the KSP that has called last, or "mpet" for our own iteration."""
        self.solves: dict[int, bool] = {}
        """For each KSP that is solving with the PC, by handle, whether its method is flexible."""
        self.rebuilt, self.set_up_seconds = Rebuild.NOTHING, 0.0
        """The most that was rebuilt since the last solve ended, and the time of those set-ups."""

    # The set-up

    def remember_options(self, pc: PETSc.PC) -> None:
        self._stated |= stated_options(prefix_of(pc))
        self._calling |= calling_options(pc)
        self._config = None

    @contextmanager
    def with_calling_options(self, pc: PETSc.PC) -> Iterator[None]:
        with supplied(prefix_of(pc), self._calling):
            yield

    def update(self, pc: PETSc.PC, is_petscs_call: bool = False) -> Rebuild:
        """Bring the set-up up to date. PETSc calls for that whenever the matrix has changed."""
        start = perf_counter()
        with self.failing_cleanly(pc), making_plain_matrices():
            if is_petscs_call or self._config is None:
                check_installation(pc)
                PETSc.Sys.registerCitation(_CITATION)
                with self.with_calling_options(pc):
                    self._config = read_options(prefix_of(pc), self._stated)
            config = self._config
            ksp_type = self.ksp_type or _likely_ksp_type(config.krylov_method)
            is_locked = not is_petscs_call and is_reused(pc)
            request = Request(pc, config, ksp_type, is_locked)

            slot, rebuilt = self._held_slot(pc), Rebuild.NOTHING
            # Before most solves nothing has changed, which is not to be logged as a set-up.
            if is_petscs_call or slot is None or slot.update(request, most=Rebuild.NOTHING):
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
            rebuilt = (self._held_slot(pc) or self._find_a_slot(request)).update(request)
            if rebuilt is Rebuild.METHOD:
                self._warn_of_unread_options(pc, self.set_up(pc))
            else:  # The options were read when the solvers were built.
                mark_as_used(config.prefix + "mpet_", config.inner)
        return rebuilt

    def _held_slot(self, pc: PETSc.PC) -> Slot | None:
        """Return the slot, unless the shelf has lent it to another PC since."""
        return self._slot if self._slot and self._slot.user == identity(pc) else None

    def _find_a_slot(self, request: Request) -> Slot:
        """Return a new slot, or an earlier solver's if both were made for a single solve."""

        def suits(slot: Slot) -> bool:
            return slot.update(request, most=Rebuild.OPERATOR_COPY) <= Rebuild.OPERATOR_COPY

        slot, place = Slot(), place_for_set_ups(request.pc)
        if place is not None:
            shelf = place.store.setdefault(_SHELF, Shelf())
            slot = shelf.take((place.kind, request.config.for_set_up), suits)
        self._slot, self._is_lent = slot, place is not None
        slot.user, slot.is_busy = identity(request.pc), bool(self.solves)
        return slot

    def present_set_up(self, pc: PETSc.PC) -> SetUp | None:
        slot = self._held_slot(pc)
        return slot.set_up if slot else None

    def set_up(self, pc: PETSc.PC) -> SetUp:
        """Return the set-up, and make one if an error has left none: PETSc does not call again."""
        if self.present_set_up(pc) is None:
            self.update(pc)
        set_up = self.present_set_up(pc)
        assert set_up is not None
        return set_up

    def release(self, pc: PETSc.PC, successor: "Preconditioner | None" = None) -> None:
        """Leave the set-up to its shelf or to a successor on the same PC, or else destroy it."""
        slot, self._slot = self._held_slot(pc), None
        if slot is None:
            return
        slot.is_busy = False
        if successor is not None:
            successor._slot, successor._is_lent = slot, self._is_lent
        elif not self._is_lent:
            slot.clear()

    @contextmanager
    def failing_cleanly(self, pc: PETSc.PC) -> Iterator[None]:
        """Discard the set-up after an error or Ctrl-C, which may leave inner vectors locked."""
        try:
            with reporting_errors():
                yield
        except BaseException:
            self.solves.clear()
            self.ksp_type = self._config = None
            if slot := self._held_slot(pc):
                slot.clear()
            raise

    # Applying it

    def begin_solve(self, ksp: PETSc.KSP, is_flexible: bool) -> None:
        self.solves[ksp.handle] = is_flexible
        self._note_whether_busy(ksp.pc)

    def end_solve(self, ksp: PETSc.KSP) -> None:
        self.solves.pop(ksp.handle, None)
        self._note_whether_busy(ksp.pc)

    def _note_whether_busy(self, pc: PETSc.PC) -> None:
        if slot := self._held_slot(pc):
            slot.is_busy = bool(self.solves)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        operator = self.set_up(pc).solvers.operator
        write(self._applied(pc, operator.T if transpose else operator, read(x)), y)

    def _applied(self, pc: PETSc.PC, operator: Operator, values: NDArray) -> NDArray:
        with self.failing_cleanly(pc), self._applying:
            result = operator(values)
        is_flexible = all(self.solves.values())
        if any(group.failed(is_flexible) for group in self.set_up(pc).solvers.groups):
            # The next norm carries the failure to the other ranks, as in PETSc's own PCs.
            set_failed(pc, True)
            return np.full(len(result), np.inf)
        return result

    # What a solve asks of it

    def state(self, ksp: PETSc.KSP) -> State | None:
        return self.set_up(ksp.pc).front_end.state(ksp)

    def shared_cache(self) -> SolveCache | None:
        return self._slot.cache if self._slot and self._is_lent else None

    def slot_cache(self, pc: PETSc.PC) -> SolveCache | None:
        """Return the cache for a solve that has no KSP of the user's."""
        slot = self._held_slot(pc)
        return slot.cache if slot else None

    def info(self, pc: PETSc.PC, transpose: bool) -> PCInfo:
        """Return what the set-up has shown, as far as that holds for the KSP's operator."""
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
            return replace(info, inverse_norm=self._inverse_norm_for_another(pc, info, transpose))
        if self._slot and len(self.solves) == 1:  # An outer solve must not lose its solvers.
            info = replace(info, should_abort=self._slot.should_abort)
        if set_up.copy and (set_up.copy.transposable or not transpose):
            short_cut = self._on_free_rows(pc, set_up, transpose)
            return replace(info, reduced_operator=set_up.copy, reduced_pc=short_cut)
        return info

    def _on_free_rows(
        self, pc: PETSc.PC, set_up: SetUp, transpose: bool
    ) -> Callable[[NDArray], NDArray] | None:
        if self._has_own_apply or (operator := set_up.on_free_rows) is None:
            return None
        return lambda values: self._applied(pc, operator.T if transpose else operator, values)

    def _inverse_norm_for_another(self, pc: PETSc.PC, info: PCInfo, transpose: bool) -> float:
        """Return how far the PC may understate an error of an operator other than its own."""
        key = info.set_up, info.version, transpose
        if key != self._softening[0]:
            set_up, operator = self.set_up(pc), pc.getOperators()[0]
            factor = softening(set_up, operator, operator == set_up.front_end.operator(pc))
            if factor is None:
                factor = measured_inverse_norm(pc, info.layout, transpose) / info.inverse_norm
            self._softening = key, max(factor, 1)
        return info.inverse_norm * self._softening[1]

    def record(self, pc: PETSc.PC, count: int, was_aborted: bool, has_failed: bool) -> bool:
        """Enter a solve in the history, and return whether it is to go on with new solvers."""
        assert self._slot is not None
        self._slot.record(count, was_aborted, has_failed)
        may_rebuild = (was_aborted or has_failed) and len(self.solves) == 1
        return may_rebuild and self.update(pc) > Rebuild.OPERATOR_COPY

    # What the user is told

    def explain_failure(self, pc: PETSc.PC, symptom: str) -> str:
        set_up = self.set_up(pc)
        arrange, layout = set_up.method.condensation.to_operator, set_up.solvers.layout
        with making_plain_matrices():
            unheld = free_rigid_motions(pc.getOperators()[0], set_up.front_end, layout, arrange)
        cause = self.cause_of_slowness(pc, only_if_measured=True)
        return unheld or " ".join(filter(None, (symptom, cause)))

    def cause_of_slowness(self, pc: PETSc.PC, only_if_measured: bool = False) -> str | None:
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
    """Guess the type of a KSP that has not shown itself yet; `preSolve` corrects a wrong guess."""
    return "mpet" if stated in ("", *PREONLY) and is_outermost_set_up() else stated
