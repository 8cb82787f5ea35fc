"""Measuring whether a cycle serves a block.

Gauss–Seidel fails wherever one direction is much stiffer than another: in flat cells, at walls
held by a penalty, along fibres, and in dilation when λ ≫ μ. One measurement finds them all.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._petsc import Solver, allreduce, random_vector, solve

ENOUGH = 0.02
"""The fraction of the error that a cycle has to get down to."""
QUICK_STEPS = 3
"""On cells of good shape, the default cycle is there in so many steps."""
FEW_STEPS, MOST_STEPS = 5, 10
"""With so many, the outer count stays below about forty and seventy."""


def error_left(
    cycle: Solver,
    multiply: Callable[[NDArray], NDArray],
    free: NDArray,
    motions: NDArray,
    comm: MPI.Intracomm,
    steps: int,
) -> list[float]:
    """Return the fraction of a random error that each step of conjugate gradients leaves.

    It is measured in the 2-norm, as the energy would overlook the very modes that are slow. The
    orthonormal `motions` are left out, since a floating body's cannot be found at all.
    """
    error = np.sign(random_vector(comm, len(free))) * free
    first, residual = _square(error, motions, comm), multiply(error)
    if not first > 1:
        return [0]
    left: list[float] = []
    direction, previous = np.zeros(len(free)), np.inf
    for _ in range(steps):
        smoothed = solve(cycle, comm, residual)
        energy = allreduce(comm, smoothed @ residual)
        if not 0 < energy < np.inf:
            return [*left, 0 if energy == 0 else np.inf]
        direction = smoothed + energy / previous * direction
        image, previous = multiply(direction), energy
        length = energy / allreduce(comm, direction @ image)
        error -= length * direction
        residual -= length * image
        left.append(np.sqrt(_square(error, motions, comm) / first))
        if left[-1] < ENOUGH:
            break
    return left


def _square(error: NDArray, motions: NDArray, comm: MPI.Intracomm) -> float:
    rest = error - allreduce(comm, motions @ error) @ motions
    return allreduce(comm, rest @ rest)
