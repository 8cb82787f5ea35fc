"""Trying a preconditioner on a random error.

A solve cannot see the modes that its preconditioner hardly moves, as its residual has next to
nothing of them. A random error has its share of all modes, and is known.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .arrays import allreduce, mpi, orthonormal, random_vector
from .inner import Defaults, InnerSolvers
from .matrices import diagonal
from .products import multiply
from .solver import Solver, solve

# The fraction of the error at which no slow modes are left to speak of.
_FOUND = 1e-2
_STEPS = 20
_Kind = TypeVar("_Kind", bound=Solver)


class Trial(NamedTuple):
    steps: float
    """How many GMRES takes to remove nearly all of the error, or would at its rate."""
    inverse_norm: float
    """The largest ratio of the error e to BAe on the way."""


def first_that_serves(
    candidates: Sequence[Callable[[InnerSolvers], _Kind]],
    measure: Callable[[Solver], Trial],
    most_steps: float,
    solvers: InnerSolvers,
) -> tuple[_Kind, list[Trial]]:
    """Return the first solver that needs no more steps, or else the last; and all trials."""
    trials = []
    for build in candidates:
        own = solvers.branch()
        solver = build(own)
        trials.append(measure(solver))
        if trials[-1].steps <= most_steps or build is candidates[-1]:
            break
        own.destroy()
    solvers.made += own.made
    return solver, trials


def first_for_matrix(
    name: str,
    matrix: PETSc.Mat,
    candidates: Sequence[Defaults],
    most_steps: float,
    solvers: InnerSolvers,
) -> tuple[PETSc.KSP, list[Trial]]:
    """Do so among KSPs for one symmetric matrix, which have the prefix `mpet_` + name."""
    comm, sizes = mpi(matrix), np.abs(diagonal(matrix)) ** -0.5

    def measure(solver: Solver) -> Trial:
        def preconditioned(error: NDArray) -> NDArray:
            return solve(solver, comm, multiply(matrix, error))

        return trial(preconditioned, sizes, np.empty((0, len(sizes))), comm)

    make = partial(InnerSolvers.make, name=name, matrix=matrix)
    builders = [partial(make, defaults=defaults) for defaults in candidates]
    return first_that_serves(builders, measure, most_steps, solvers)


def trial(
    preconditioned: Callable[[NDArray], NDArray],
    sizes: NDArray,
    left_out: NDArray,
    comm: MPI.Intracomm,
) -> Trial:
    """`preconditioned` applies BA. The error's entries have these `sizes`, in which it is measured.

    Its parts along the rows of `left_out` do not count, as A may be singular there.
    """
    units = np.where(sizes > 0, sizes, 1)
    left_out = orthonormal(comm, left_out * (sizes > 0) / units)

    def image_of(values: NDArray) -> NDArray:
        return preconditioned(values * sizes) / units

    def norm(values: NDArray) -> float:
        rest = values - allreduce(comm, left_out @ values) @ left_out
        return np.sqrt(allreduce(comm, rest @ rest))

    error = np.sign(random_vector(comm, len(sizes))) * (sizes > 0)
    z, first, worst = image_of(error), norm(error), 1.0
    directions, images = np.empty((2, _STEPS, len(sizes)))
    for k in range(_STEPS):
        left, shown = norm(error), np.sqrt(allreduce(comm, z @ z))
        if left <= _FOUND * first:
            return Trial(k, worst)
        if not 0 < shown < np.inf:
            break
        worst, image = max(worst, left / shown), image_of(z)
        overlaps = allreduce(comm, images[:k] @ image)
        image -= overlaps @ images[:k]
        length = np.sqrt(allreduce(comm, image @ image))
        if not 0 < length < np.inf:
            break
        directions[k], images[k] = (z - overlaps @ directions[:k]) / length, image / length
        step = allreduce(comm, images[k] @ z)
        error, z = error - step * directions[k], z - step * images[k]
    gained = np.log(first / left) if left < first else 0
    return Trial(_STEPS * np.log(1 / _FOUND) / gained if gained else np.inf, worst)
