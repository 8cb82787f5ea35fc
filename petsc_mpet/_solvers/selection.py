"""Choosing a block's solver from a list of candidates, by building and measuring each in turn.

A *block* is a matrix that the preconditioner has to solve with, and a *candidate* is one recipe for
its solver. A candidate's *trial* runs GMRES with that solver on a random error, and counts the
*steps*: the iterations that reduce the error to 1% (see `trial.py`). Each candidate has a *limit*,
the most steps at which it is accepted. The lists run from cheap candidates to robust ones.

Each candidate is built in its own branch of the `InnerSolvers`, so that the PETSc objects of a
rejected candidate can be destroyed at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import ceil, inf
from typing import Any, NamedTuple, Protocol

from petsc4py import PETSc

from .._report import FactorFailed
from .inner import InnerSolvers
from .operators import Operator
from .options import Defaults
from .trial import MAX_STEPS, Convergence


@dataclass(frozen=True)
class BlockSolver:
    """An approximate inverse of one block."""

    operator: Operator
    ksp: PETSc.KSP | None = None
    """The KSP that the operator solves with, if it is a single one."""
    trial: Callable[[int], Convergence] | None = None
    """A trial that replaces the block's usual one. Its argument is the most steps to run."""

    @classmethod
    def of(cls, ksp: PETSc.KSP, solvers: InnerSolvers) -> "BlockSolver":
        """Return the solver that applies a symmetric KSP."""
        return cls(solvers.inverse(ksp), ksp)


class Block(Protocol):
    """A matrix that needs a solver, together with the data that its candidates are built from."""

    @property
    def name(self) -> str: ...

    @property
    def size(self) -> int:
        """The number of unknowns that a factorization would have, summed over the ranks."""

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        """Measure the solver's convergence on this block, running at most `max_steps` steps."""


Build = Callable[[Any, InnerSolvers], BlockSolver | None]
"""A function that returns a solver for a block, or None if it does not apply to that block."""


class Candidate(NamedTuple):
    """One recipe for a block's solver. The `name` appears in `-ksp_view` and in the summary."""

    name: str
    limit: float
    """The most steps that the solver may need in the block's trial."""
    build: Build


def by_options(options: Defaults) -> Build:
    """Return the `Build` function for the solver that these PETSc options describe.

    The block must have a method `solver_from(options, solvers)` that returns this solver.
    """
    return lambda block, solvers: block.solver_from(options, solvers)


def if_factorable(build: Build) -> Build:
    """Restrict a factorization to blocks of at most `pc_mpet_max_factor_size` unknowns."""
    return lambda block, solvers: (
        build(block, solvers) if block.size <= solvers.max_factor_size else None
    )


def if_small(build: Build) -> Build:
    """Restrict a factorization to blocks that are small enough for it to be cheap."""
    return lambda block, solvers: (
        build(block, solvers) if block.size <= solvers.small_size else None
    )


@dataclass(frozen=True)
class Selected:
    """The chosen solver, with its candidate's name and limit and the result of its trial."""

    solver: BlockSolver
    name: str
    convergence: Convergence | None = None
    """None if the solver was not measured."""
    limit: float = inf
    steps_of_first: float | None = None
    """The steps of the first candidate that was tried, or None if that candidate was chosen."""

    @property
    def is_first(self) -> bool:
        return self.steps_of_first is None

    @property
    def steps(self) -> float:
        return self.convergence.steps if self.convergence else 0

    @property
    def is_good(self) -> bool:
        return self.steps <= self.limit


class _TrialResult(NamedTuple):
    convergence: Convergence
    candidate: Candidate


def select(block: Block, candidates: Sequence[Candidate], solvers: InnerSolvers) -> Selected:
    """Return the first candidate that is within its limit, or else the one with the fewest steps.

    The decision is cached in `solvers.choices`. If it is there already, the winner is built without
    any trial. A candidate whose factorization fails is skipped.
    """
    key, solver = f"{block.name}: {[x.name for x in candidates]}", None
    if key in solvers.choices:
        first, best = solvers.choices[key]
        solver = best.candidate.build(block, branch := solvers.branch())
    if solver is None:
        solver, branch, first, best = _try_in_turn(block, candidates, solvers)
        solvers.choices[key] = first, best
    solvers.adopt(branch)
    steps = None
    if best is not first:
        steps = first.convergence.steps
        why = f"needs {steps:.1f} steps, above its limit of {first.candidate.limit:g}"
        why = why if steps < inf else "is too slow"
        solvers.report.decide(
            f"{block.name}: {best.candidate.name}, as {first.candidate.name} {why}"
        )
    # The solver's own trial is dropped, because it refers to the block, whose matrices have to be
    # freed after the set-up.
    name, limit, _ = best.candidate
    return Selected(replace(solver, trial=None), name, best.convergence, limit, steps)


def _try_in_turn(
    block: Block, candidates: Sequence[Candidate], solvers: InnerSolvers
) -> tuple[BlockSolver, InnerSolvers, _TrialResult, _TrialResult]:
    """Return the winning solver, its branch, and the results of the first trial and the winner's.

    To save memory only one solver exists at a time, so the winner is built again unless it was the
    last candidate.
    """
    outcomes: list[_TrialResult] = []
    branch, solver, failure = solvers.branch(), None, None
    for candidate in candidates:
        branch.destroy()
        branch, solver = solvers.branch(), None
        try:
            solver = candidate.build(block, branch)
        except FactorFailed as error:
            failure = error
            solvers.report.decide(f"{block.name}: no {candidate.name}. {error}")
        if solver is not None:
            convergence = _measure(block, solver, ceil(min(candidate.limit, MAX_STEPS)))
            outcomes.append(_TrialResult(convergence, candidate))
            if convergence.steps <= candidate.limit and convergence.steps < inf:
                return solver, branch, outcomes[0], outcomes[-1]
    if not outcomes:
        raise failure or LookupError(f"no solver applies to the block {block.name}")
    best = min(reversed(outcomes), key=lambda outcome: outcome.convergence.steps)
    if solver is None or best is not outcomes[-1]:
        branch.destroy()
        solver = best.candidate.build(block, branch := solvers.branch())
        assert solver is not None
    # No candidate met its limit. The outer convergence test needs to know how much a weak solver
    # underestimates errors, so the winner gets a trial of full length.
    measured = _TrialResult(_measure(block, solver, MAX_STEPS), best.candidate)
    return solver, branch, measured if best is outcomes[0] else outcomes[0], measured


def _measure(block: Block, solver: BlockSolver, max_steps: int) -> Convergence:
    return solver.trial(max_steps) if solver.trial else block.trial(solver, max_steps)
