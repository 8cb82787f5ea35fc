"""Choosing a block's solver from a list of candidates, by building and measuring each in turn."""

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
    """Measures this solver in at most so many steps, in place of the block's usual trial."""


class Block(Protocol):
    """A matrix that needs a solver, with all that its candidates are built from."""

    @property
    def name(self) -> str: ...

    @property
    def size(self) -> int:
        """The unknowns that a factorization would have, on all ranks."""

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        """Return the solver that these PETSc options describe."""

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence: ...


Build = Callable[[Any, InnerSolvers], BlockSolver | None]
"""Takes the block, and returns its solver, or None if this kind of solver does not apply to it."""


class Candidate(NamedTuple):
    name: str
    limit: float
    """The most steps that the solver may need in the block's trial."""
    build: Build


def by_options(options: Defaults) -> Build:
    """Return the `build` of a candidate that PETSc's options describe."""
    return lambda block, solvers: block.solver_from(options, solvers)


def if_factorable(build: Build) -> Build:
    """Restrict a candidate that factors to the blocks within `pc_mpet_max_factor_size`."""
    return lambda block, solvers: (
        build(block, solvers) if block.size <= solvers.max_factor_size else None
    )


def if_small(build: Build) -> Build:
    """Restrict a candidate that factors to the blocks for which that is cheap."""
    return lambda block, solvers: (
        build(block, solvers) if block.size <= solvers.small_size else None
    )


@dataclass(frozen=True)
class Selected:
    solver: BlockSolver
    name: str
    convergence: Convergence | None = None
    """None if the solver was not measured."""
    limit: float = inf
    steps_of_first: float | None = None
    """The steps of the first candidate in the list, if the solver is another one."""

    @property
    def is_first(self) -> bool:
        return self.steps_of_first is None

    @property
    def steps(self) -> float:
        return self.convergence.steps if self.convergence else 0

    @property
    def is_good(self) -> bool:
        return self.steps <= self.limit


class _Outcome(NamedTuple):
    """A candidate's trial."""

    convergence: Convergence
    candidate: Candidate


def select(block: Block, candidates: Sequence[Candidate], solvers: InnerSolvers) -> Selected:
    """Return the first candidate within its limit of steps, or else the one that needs the fewest.

    If `solvers.choices` has the outcome of earlier trials for this block, their winner is built.
    """
    topic, solver = f"{block.name}: {[x.name for x in candidates]}", None
    if topic in solvers.choices:
        first, best = solvers.choices[topic]
        solver = best.candidate.build(block, own := solvers.branch())
    if solver is None:
        solver, own, first, best = _try_in_turn(block, candidates, solvers)
        solvers.choices[topic] = first, best
    solvers.adopt(own)
    steps = None
    if best is not first:
        steps = first.convergence.steps
        why = f"needs {steps:.1f} steps, and may have {first.candidate.limit:g}"
        why = why if steps < inf else "is too slow"
        solvers.report.decide(
            f"{block.name}: {best.candidate.name}, as {first.candidate.name} {why}"
        )
    # The trial refers to the block, whose matrices are to be freed after the set-up.
    name, limit, _ = best.candidate
    return Selected(replace(solver, trial=None), name, best.convergence, limit, steps)


def _try_in_turn(
    block: Block, candidates: Sequence[Candidate], solvers: InnerSolvers
) -> tuple[BlockSolver, InnerSolvers, _Outcome, _Outcome]:
    """Return the winner and its KSPs, and the outcomes of the first candidate and of the winner.

    Only one solver exists at a time, so the winner is built again unless it was the last.
    """
    outcomes: list[_Outcome] = []
    own, solver, failure = solvers.branch(), None, None
    for candidate in candidates:
        own.destroy()
        own, solver = solvers.branch(), None
        try:
            solver = candidate.build(block, own)
        except FactorFailed as error:
            failure = error
            solvers.report.decide(f"{block.name}: no {candidate.name}. {error}")
        if solver is not None:
            convergence = _measure(block, solver, ceil(min(candidate.limit, MAX_STEPS)))
            outcomes.append(_Outcome(convergence, candidate))
            if convergence.steps <= candidate.limit and convergence.steps < inf:
                return solver, own, outcomes[0], outcomes[-1]
    if not outcomes:
        raise failure or LookupError(f"no solver applies to the block {block.name}")
    best = min(reversed(outcomes), key=lambda outcome: outcome.convergence.steps)
    if solver is None or best is not outcomes[-1]:
        own.destroy()
        solver = best.candidate.build(block, own := solvers.branch())
        assert solver is not None
    # The convergence test relies on what a whole trial shows of a weak solver.
    measured = _Outcome(_measure(block, solver, MAX_STEPS), best.candidate)
    return solver, own, measured if best is outcomes[0] else outcomes[0], measured


def _measure(block: Block, solver: BlockSolver, max_steps: int) -> Convergence:
    return solver.trial(max_steps) if solver.trial else block.trial(solver, max_steps)
