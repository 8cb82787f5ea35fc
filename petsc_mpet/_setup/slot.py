"""`Slot`, which holds a preconditioner's present `SetUp` and replaces it when it is outdated.

A `SetUp` is everything that the PC has built for one matrix, chiefly its inner solvers. A `Request`
is what the next solve needs a set-up for: the PC with its matrices, options and Krylov method. The
*fallback method* replaces a method that converges too slowly: see `Rebuild.FALLBACK`.
"""

from dataclasses import replace

from .._krylov import SolveCache
from .._petsc import Scope
from .._policy import History, Rebuild, decide
from .building import Reusable, build, dismantle, keep_solvers
from .change import Survey, survey
from .set_up import Request, SetUp


class Slot:
    """A `SetUp` with the iteration counts of its solves.

    The set-up is only ever replaced as a whole. After an error or Ctrl-C the slot therefore has
    either a complete set-up or none, and can be used again. A slot can outlive its PC: Firedrake's
    `solve(a == L, w)` makes a new PC at each call, which takes over the previous PC's slot.
    """

    def __init__(self) -> None:
        self.set_up: SetUp | None = None
        self.history = History()
        self.cache = SolveCache()
        """Results of earlier solves, for KSPs that exist for one solve and so cannot keep any."""
        self.pc_id: int | None = None
        """The PETSc id of the PC that is using the slot."""
        self.is_busy = False
        """Whether that PC is in the middle of a solve, so that no other PC may take the slot."""

    def update(self, request: Request, up_to: Rebuild = Rebuild.METHOD) -> Rebuild:
        """Return the `Rebuild` that the request needs, and do it unless it exceeds `up_to`."""
        with Scope() as scope:
            surveyed = survey(self.set_up, request, scope) if self.set_up else None
            rebuild = decide(surveyed.change, self.history) if surveyed else Rebuild.METHOD
            if rebuild <= up_to:
                self._replace(request, surveyed, rebuild, scope)
        return rebuild

    def _replace(
        self, request: Request, surveyed: Survey | None, rebuild: Rebuild, scope: Scope
    ) -> None:
        previous, reusable = self.set_up, Reusable()
        scopes = previous.scopes if previous else reusable.scopes
        try:
            self.set_up, self.history = None, self.history.after(rebuild)
            if previous and surveyed and rebuild <= Rebuild.OPERATOR_COPY:
                self.set_up = keep_solvers(previous, request, surveyed)
                return
            if previous and surveyed:
                reusable = dismantle(previous, surveyed, rebuild)
            del previous  # The old solvers' arrays are freed before the new ones are made.
            self.set_up = build(
                request, reusable, surveyed.observation if surveyed else None, scope
            )
        except BaseException:
            scopes.destroy()
            raise

    def should_abort(self, count: int, expected: float) -> bool:
        """Return whether to stop a solve after `count` iterations, and restart with other solvers.

        `expected` is the total number of iterations that the rate of convergence predicts. The
        other solvers are rebuilt ones if the present ones are outdated, or else the fallback
        method's.
        """
        assert self.set_up is not None
        if self.set_up.has_kept_solvers and count >= self.history.abort_count:
            return True
        return self.set_up.fallback.is_needed(count, expected)

    def record(self, count: int, was_aborted: bool, has_failed: bool) -> None:
        """Add a solve of `count` iterations with the latest matrix to the history."""
        assert self.set_up is not None
        were_kept = self.set_up.has_kept_solvers
        self.history = self.history.after_solve(count, were_kept, was_aborted or has_failed)
        # The next solve has a better initial guess, so it is expected to take half as many
        # iterations. The fallback is needed if it would cost less than those 0.5 `count`
        # iterations, which is what remains of an expected total of 1.5 `count`.
        if not were_kept and (was_aborted or self.should_abort(count, 1.5 * count)):
            self.history = replace(self.history, needs_fallback=True)

    def clear(self) -> None:
        """Destroy the set-up, if there is one."""
        set_up, self.set_up, self.is_busy = self.set_up, None, False
        if set_up is not None:
            set_up.scopes.destroy()
