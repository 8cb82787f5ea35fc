"""Choosing a block's solver from a list of candidates, by building and measuring each in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, NamedTuple, Protocol

from petsc4py import PETSc

from .._report import FactorFailed
from .inner import InnerSolvers
from .operators import Operator
from .options import Defaults
from .trial import Convergence

Limits = tuple[float | None, float | None, float | None]
"""The most steps that a solver may need on a small, a medium and a large block.

A block is small if it can be factored cheaply, medium if it can be factored at all, and else large.
None means that the solver is not tried at that size.
"""


@dataclass(frozen=True)
class BlockSolver:
    """An approximate inverse of one block."""

    operator: Operator
    ksp: PETSc.KSP | None = None
    """The KSP that the operator solves with, if it is a single one."""
    is_direct: bool = False
    trial: Callable[[], Convergence] | None = None
    """Measures this solver, if the block's usual trial does not suit it."""


class Block(Protocol):
    """A matrix that needs a solver, with all that its candidates are built from."""

    @property
    def name(self) -> str: ...

    @property
    def size(self) -> int:
        """The unknowns that a factorization would have, on all ranks."""

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        """Return the solver that these PETSc options describe."""

    def trial(self, solver: BlockSolver) -> Convergence: ...


Build = Callable[[Any, InnerSolvers], BlockSolver | None]
"""Takes the block, and returns its solver, or None if this kind of solver does not apply to it."""


class Candidate(NamedTuple):
    name: str
    limits: Limits
    build: Build


def by_options(options: Defaults) -> Build:
    """Return the `build` of a candidate that PETSc's options describe."""
    return lambda block, solvers: block.solver_from(options, solvers)


def limit_at(limits: Limits, size: int, factor_sizes: tuple[int, int]) -> float | None:
    return limits[sum(size > most for most in factor_sizes)]


@dataclass(frozen=True)
class Selected:
    solver: BlockSolver
    name: str
    convergence: Convergence | None = None
    """None if the solver was not measured."""
    limit: float = inf

    @property
    def steps(self) -> float:
        return self.convergence.steps if self.convergence else 0

    @property
    def is_good(self) -> bool:
        return self.steps <= self.limit


class _Outcome(NamedTuple):
    """A candidate's trial."""

    convergence: Convergence
    limit: float
    candidate: Candidate


def select(block: Block, candidates: Sequence[Candidate], solvers: InnerSolvers) -> Selected:
    """Return the first candidate within its limit of steps, or else the one that needs the fewest.

    If `solvers.choices` has the outcome of earlier trials for this block, their winner is built.
    """
    limits = {x: limit_at(x.limits, block.size, solvers.factor_sizes) for x in candidates}
    tried = {candidate: limit for candidate, limit in limits.items() if limit is not None}
    topic, solver = f"{block.name}: {[x.name for x in tried]}", None
    if topic in solvers.choices:
        first, best = solvers.choices[topic]
        solver = best.candidate.build(block, own := solvers.branch())
    if solver is None:
        solver, own, first, best = _try_in_turn(block, tried, solvers)
        solvers.choices[topic] = first, best
    solvers.adopt(own)
    if best is not first:
        steps = first.convergence.steps
        why = f"needs {steps:.1f} steps, and may have {first.limit:g}"
        why = why if steps < inf else "is too slow"
        solvers.report.decide(
            f"{block.name}: {best.candidate.name}, as {first.candidate.name} {why}"
        )
    # The trial refers to the block, whose matrices are to be freed after the set-up.
    return Selected(replace(solver, trial=None), best.candidate.name, best.convergence, best.limit)


def _try_in_turn(
    block: Block, limits: dict[Candidate, float], solvers: InnerSolvers
) -> tuple[BlockSolver, InnerSolvers, _Outcome, _Outcome]:
    """Return the winner and its KSPs, and the outcomes of the first candidate and of the winner.

    Only one solver exists at a time, so the winner is built again unless it was the last.
    """
    outcomes: list[_Outcome] = []
    own, solver, failure = solvers.branch(), None, None
    for candidate, limit in limits.items():
        own.destroy()
        own, solver = solvers.branch(), None
        try:
            solver = candidate.build(block, own)
        except FactorFailed as error:
            failure = error
            solvers.report.decide(f"{block.name}: no {candidate.name}. {error}")
        if solver is not None:
            convergence = solver.trial() if solver.trial else block.trial(solver)
            outcomes.append(_Outcome(convergence, limit, candidate))
            if convergence.steps <= limit and convergence.steps < inf:
                return solver, own, outcomes[0], outcomes[-1]
    if not outcomes:
        raise failure or LookupError(f"no solver applies to the block {block.name}")
    best = min(reversed(outcomes), key=lambda outcome: outcome.convergence.steps)
    if solver is None or best is not outcomes[-1]:
        own.destroy()
        solver = best.candidate.build(block, own := solvers.branch())
        assert solver is not None
    return solver, own, outcomes[0], best
