"""What MPETPC says at the end of each solve: the summary, and the warning that a solve was slow."""

from dataclasses import replace
from time import perf_counter

from petsc4py import PETSc

from .._diagnosis import SLOW_SOLVE, Summary
from .._petsc import prefix_of, reason_of
from .._policy import Rebuild
from .preconditioner import Preconditioner
from .solve import Outcome

SUMMARY = "_petsc_mpet_summary"
"""The attribute of a user's problem that holds the `Summary` of its latest solve."""


class Reporter:
    def __init__(self, preconditioner: Preconditioner) -> None:
        self._preconditioner, self._start = preconditioner, 0.0
        self.outcome: Outcome | None = None
        """What the convergence test has found in the latest solve."""
        self.summary: Summary | None = None

    def begin(self, pc: PETSc.PC) -> None:
        ours = self._preconditioner
        self.outcome, self._start = None, perf_counter() - ours.set_up_seconds
        for block in ours.set_up(pc).report.blocks:
            block.seconds = 0

    def end(self, ksp: PETSc.KSP) -> None:
        ours, pc = self._preconditioner, ksp.pc
        set_up, outcome = ours.present_set_up(pc), self.outcome or Outcome("PETSc's")
        if set_up is None or ours.ksp_type in ("preonly", "none"):
            return  # One application within another PC is no solve to report.

        report, count = set_up.report, outcome.count or ksp.getIterationNumber()
        cause = ours.cause_of_slowness(pc) if count > SLOW_SOLVE / 2 else None
        self.summary = Summary(
            prefix=prefix_of(pc),
            fields=set_up.front_end.fields.description,
            unknowns=pc.getOperators()[0].getSize()[0],
            ranks=pc.comm.size,
            form=set_up.form,
            decisions=report.decisions,
            blocks=list(map(replace, report.blocks)),
            rebuilt=ours.rebuilt,
            has_kept_solvers=set_up.has_kept_solvers,
            set_up_seconds=ours.set_up_seconds,
            solve_seconds=perf_counter() - self._start - ours.set_up_seconds,
            iterations=count,
            reason=reason_of(ksp),
            test=outcome.test,
            errors=outcome.errors,
            is_measured=outcome.is_measured,
            diagnosis=outcome.failure or cause,
        )
        ours.rebuilt, ours.set_up_seconds = Rebuild.NOTHING, 0.0
        if (problem := set_up.front_end.user_problem(pc)) is not None:
            setattr(problem, SUMMARY, self.summary)
        if set_up.config.summary:
            PETSc.Sys.Print(self.summary, comm=pc.comm)

        if ksp.reason > 0 and count > SLOW_SOLVE:
            ours.warn_once(pc, "slow", f"This solve took {count} iterations. {cause}")
