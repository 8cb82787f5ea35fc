"""MPETPC's output at the end of each solve: the summary, and a warning if the solve was slow."""

from dataclasses import replace
from time import perf_counter

from petsc4py import PETSc

from .._diagnosis import SLOW_SOLVE, Summary
from .._petsc import prefix_of, reason_of
from .._policy import Rebuild
from .preconditioner import Preconditioner
from .solve import Outcome

SUMMARY = "_petsc_mpet_summary"
"""The name of the attribute under which a user's problem object keeps its latest `Summary`."""


class Reporter:
    """Times the solves of one MPETPC, and collects the `Summary` of the latest."""

    def __init__(self, preconditioner: Preconditioner) -> None:
        self._preconditioner, self._start = preconditioner, 0.0
        self.outcome: Outcome | None = None
        """The result of the convergence test in the latest solve."""
        self.summary: Summary | None = None

    def begin(self, pc: PETSc.PC) -> None:
        """Start the clocks for a solve. The time of the set-up before the solve is included."""
        preconditioner = self._preconditioner
        self.outcome, self._start = None, perf_counter() - preconditioner.set_up_seconds
        for block in preconditioner.set_up(pc).report.blocks:
            block.seconds = 0

    def end(self, ksp: PETSc.KSP) -> None:
        """Make the solve's summary, print it under `-pc_mpet_summary`, and warn of a slow solve."""
        preconditioner, pc = self._preconditioner, ksp.pc
        set_up, outcome = preconditioner.present_set_up(pc), self.outcome or Outcome("PETSc's")
        if set_up is None or preconditioner.ksp_type in ("preonly", "none"):
            return  # A single application inside another PC is not a solve.

        report, count = set_up.report, outcome.count or ksp.getIterationNumber()
        cause = preconditioner.cause_of_slowness(pc) if count > SLOW_SOLVE / 2 else None
        self.summary = Summary(
            prefix=prefix_of(pc),
            fields=set_up.front_end.fields.description,
            unknowns=pc.getOperators()[0].getSize()[0],
            ranks=pc.comm.size,
            form=set_up.form,
            decisions=report.decisions,
            blocks=list(map(replace, report.blocks)),
            rebuilt=preconditioner.rebuilt,
            has_kept_solvers=set_up.has_kept_solvers,
            set_up_seconds=preconditioner.set_up_seconds,
            solve_seconds=perf_counter() - self._start - preconditioner.set_up_seconds,
            iterations=count,
            reason=reason_of(ksp),
            test=outcome.test,
            errors=outcome.errors,
            is_measured=outcome.is_measured,
            diagnosis=outcome.failure or cause,
        )
        preconditioner.rebuilt, preconditioner.set_up_seconds = Rebuild.NOTHING, 0.0
        if (problem := set_up.front_end.user_problem(pc)) is not None:
            setattr(problem, SUMMARY, self.summary)
        if set_up.config.summary:
            PETSc.Sys.Print(self.summary, comm=pc.comm)

        if ksp.reason > 0 and count > SLOW_SOLVE:
            preconditioner.warn_once(pc, "slow", f"This solve took {count} iterations. {cause}")
