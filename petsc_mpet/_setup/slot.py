"""The holder of one `SetUp`, which it replaces whole as the policy says."""

from dataclasses import replace

from .._krylov import SolveCache
from .._petsc import Scope
from .._policy import History, Rebuild, decide
from .building import Remains, build, dismantle, keep_solvers
from .change import Survey, survey
from .set_up import Request, SetUp


class Slot:
    """After an error or an interrupt the slot has a whole set-up or none, and so stays usable."""

    def __init__(self) -> None:
        self.set_up: SetUp | None = None
        self.history = History()
        self.cache = SolveCache()
        """The earlier solutions, for KSPs that live for a single solve and so have none."""
        self.user: int | None = None
        """The PETSc id of the PC that the slot is lent to."""
        self.is_busy = False
        """Whether that PC is within a solve."""

    def update(self, request: Request, most: Rebuild = Rebuild.METHOD) -> Rebuild:
        """Bring the set-up up to date, unless that takes more than `most`. Return what it takes."""
        with Scope() as scope:
            found = survey(self.set_up, request, scope) if self.set_up else None
            rebuild = decide(found.change, self.history) if found else Rebuild.METHOD
            if rebuild <= most:
                self._replace(request, found, rebuild, scope)
        return rebuild

    def _replace(
        self, request: Request, found: Survey | None, rebuild: Rebuild, scope: Scope
    ) -> None:
        previous, remains = self.set_up, Remains()
        scopes = previous.scopes if previous else remains.scopes
        try:
            self.set_up, self.history = None, self.history.after(rebuild)
            if previous and found and rebuild <= Rebuild.OPERATOR_COPY:
                self.set_up = keep_solvers(previous, request, found)
                return
            if previous and found:
                remains = dismantle(previous, found, rebuild)
            del previous  # The old solvers' arrays are freed before the new ones are made.
            self.set_up = build(request, remains, found.seen if found else None, scope)
        except BaseException:
            scopes.destroy()
            raise

    def should_abort(self, count: int, expected: float) -> bool:
        """Return whether a solve should stop after `count` iterations, to go on with other solvers.

        At its present rate, the solve would take `expected` iterations in all.
        """
        assert self.set_up is not None
        if self.set_up.has_kept_solvers and count >= self.history.patience:
            return True
        return self.set_up.fallback.is_needed(count, expected)

    def record(self, count: int, was_aborted: bool, has_failed: bool) -> None:
        """Enter a solve with the latest operator in the history."""
        assert self.set_up is not None
        were_kept = self.set_up.has_kept_solvers
        self.history = self.history.after_solve(count, were_kept, was_aborted or has_failed)
        # The next solve has a better initial guess, so it is expected to take half the iterations.
        if not were_kept and (was_aborted or self.should_abort(count, 1.5 * count)):
            self.history = replace(self.history, needs_fallback=True)

    def clear(self) -> None:
        set_up, self.set_up, self.is_busy = self.set_up, None, False
        if set_up is not None:
            set_up.scopes.destroy()
