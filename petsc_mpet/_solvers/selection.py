"""Choosing a solver by trying it on a random error.

A solve cannot see the modes that its preconditioner hardly moves, as its residual has next to
nothing of them. A random error has its share of all modes, and is known.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._petsc import allreduce, orthonormal, random_vector
from .inner import Defaults, InnerSolvers

# The fraction of the error at which no slow modes are left to speak of.
_FOUND = 1e-2
# By then the rate is plain, and beyond all limits.
_MAX_STEPS = 20
_Solver = TypeVar("_Solver")


class Convergence(NamedTuple):
    steps: float
    """How many GMRES takes to remove nearly all of the error, or would at its rate."""
    inverse_norm: float = 1
    """The largest ratio of the error e to BAe on the way."""


class Candidate(NamedTuple):
    name: str
    max_steps: float
    options: Defaults


@dataclass(frozen=True)
class Selected(Generic[_Solver]):
    solver: _Solver
    candidate: Candidate
    convergence: Convergence

    @property
    def is_good(self) -> bool:
        return self.convergence.steps <= self.candidate.max_steps


def select(
    block: str,
    candidates: list[Candidate],
    build: Callable[[Candidate, InnerSolvers], _Solver],
    measure: Callable[[_Solver], Convergence],
    diagonal: NDArray,
    solvers: InnerSolvers,
) -> Selected[_Solver]:
    """Return the first candidate within its limit of steps, or else the one that needs the fewest.

    The choice stands for as long as the block's `diagonal` is much the same.
    """
    known = solvers.findings.recall(block, diagonal)
    if known is not None and known[0] == candidates:
        _, best, seen = known
        solver = build(candidates[best], own := solvers.branch())
    else:
        solver, own, best, seen = _try_in_turn(candidates, build, measure, solvers)
        solvers.findings.keep(block, diagonal, (candidates, best, seen))
    solvers.adopt(own)
    if best:
        first, steps = candidates[0], seen[0].steps
        why = f"needs {steps:.1f} steps, and may have {first.max_steps:g}"
        why = why if steps < np.inf else "is too slow"
        solvers.report.note(f"{block}: {candidates[best].name}, as {first.name} {why}")
    return Selected(solver, candidates[best], seen[best])


def _try_in_turn(
    candidates: list[Candidate],
    build: Callable[[Candidate, InnerSolvers], _Solver],
    measure: Callable[[_Solver], Convergence],
    solvers: InnerSolvers,
) -> tuple[_Solver, InnerSolvers, int, list[Convergence]]:
    """Only one exists at a time, so the best is built again unless it was the last."""
    seen: list[Convergence] = []
    for candidate in candidates:
        solver = build(candidate, own := solvers.branch())
        seen.append(measure(solver))
        if seen[-1].steps <= candidate.max_steps or candidate is candidates[-1]:
            break
        own.destroy()
    best = len(seen) - 1
    if seen[-1].steps > max(candidate.max_steps, min(seen).steps):
        own.destroy()
        best = seen.index(min(seen))
        solver = build(candidates[best], own := solvers.branch())
    return solver, own, best, seen


def estimate_convergence(
    preconditioned: Callable[[NDArray], NDArray],
    sizes: NDArray,
    comm: MPI.Intracomm,
    left_out: NDArray | None = None,
    max_steps: int = _MAX_STEPS,
) -> Convergence:
    """`preconditioned` applies BA. The error's entries have these `sizes`, in which it is measured.

    The energy would overlook the very modes that are slow. The error's parts along the rows of
    `left_out` do not count, as A may be singular there.
    """
    units = np.where(sizes > 0, sizes, 1)
    ignored = np.empty((0, len(sizes))) if left_out is None else left_out * (sizes > 0) / units
    ignored = orthonormal(comm, ignored)

    def image_of(values: NDArray) -> NDArray:
        return preconditioned(values * sizes) / units

    def norm(values: NDArray) -> float:
        rest = values - allreduce(comm, ignored @ values) @ ignored
        return np.sqrt(allreduce(comm, rest @ rest))

    error = np.sign(random_vector(comm, len(sizes))) * (sizes > 0)
    if not (first := norm(error)) > 1:  # There are hardly any unknowns.
        return Convergence(0)
    z, left, worst = image_of(error), first, 1.0
    directions, images = np.empty((2, max_steps, len(sizes)))
    for k in range(max_steps):
        if not 0 < (shown := np.sqrt(allreduce(comm, z @ z))) < np.inf:
            break
        worst, image = max(worst, left / shown), image_of(z)
        overlaps = allreduce(comm, images[:k] @ image)
        image -= overlaps @ images[:k]
        if not 0 < (length := np.sqrt(allreduce(comm, image @ image))) < np.inf:
            break
        directions[k], images[k] = (z - overlaps @ directions[:k]) / length, image / length
        step = allreduce(comm, images[k] @ z)
        error, z = error - step * directions[k], z - step * images[k]
        before, left = left, max(norm(error), np.finfo(float).eps * first)
        if left <= _FOUND * first:
            return Convergence(k + np.log(before / first / _FOUND) / np.log(before / left), worst)
    gained = np.log(first / left) if left < first else 0
    return Convergence(max_steps * np.log(1 / _FOUND) / gained if gained else np.inf, worst)
