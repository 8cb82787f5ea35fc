"""Measuring a solver by letting GMRES remove a random error with it.

A solve cannot see the modes that its preconditioner hardly moves, as its residual has next to
nothing of them. A random error has its share of all modes, and is known.

The error is measured in the 4-norm. If k of n modes are slow and each is confined to a few cells,
as on slivers, they hold only (k/n)^(1/2) of the 2-norm, but (k/n)^(1/4) of the 4-norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._petsc import allreduce, orthonormal, random_vector

# The fraction of the error at which no slow modes are left to speak of.
_FOUND = 1e-2

# After this many steps the rate is clear.
MAX_STEPS = 20


class Convergence(NamedTuple):
    steps: float
    """The steps that GMRES takes to remove 99% of the error, or would take at its rate."""
    inverse_norm: float = 1
    """The largest ratio of the error e to BAe on the way."""
    bulk_steps: float = np.inf
    """The steps that remove 99% of the error's 2-norm, which a few slow modes do not affect."""


def estimate_convergence(
    preconditioned: Callable[[NDArray], NDArray],
    sizes: NDArray,
    comm: MPI.Intracomm,
    left_out: NDArray | None = None,
    max_steps: int = MAX_STEPS,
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

    def norms(values: NDArray) -> NDArray:
        """Return the 2-norm and the 4-norm."""
        squares = (values - allreduce(comm, ignored @ values) @ ignored) ** 2
        return allreduce(comm, [squares.sum(), squares @ squares]) ** [1 / 2, 1 / 4]

    error = np.sign(random_vector(comm, len(sizes))) * (sizes > 0)
    if not (first := norms(error))[0] > 1:  # There are hardly any unknowns.
        return Convergence(0, bulk_steps=0)
    z, left, steps, worst = image_of(error), np.ones(2), np.full(2, np.inf), 1.0
    directions, images = np.empty((2, max_steps, len(sizes)))
    for k in range(max_steps):
        if not 0 < (shown := np.sqrt(allreduce(comm, z @ z))) < np.inf:
            break
        worst, image = max(worst, left[0] * first[0] / shown), image_of(z)
        overlaps = allreduce(comm, images[:k] @ image)
        image -= overlaps @ images[:k]
        if not 0 < (length := np.sqrt(allreduce(comm, image @ image))) < np.inf:
            break
        directions[k], images[k] = (z - overlaps @ directions[:k]) / length, image / length
        step = allreduce(comm, images[k] @ z)
        error, z = error - step * directions[k], z - step * images[k]
        before, left = left, np.maximum(norms(error) / first, np.finfo(float).eps)
        crosses = (left <= _FOUND) & np.isinf(steps)
        steps[crosses] = k + np.log(before[crosses] / _FOUND) / np.log((before / left)[crosses])
        if crosses[1]:
            return Convergence(steps[1], worst, steps[0])
    # The 4-norm may even grow at first, so the rate is judged from both norms.
    gained = -np.log(left).mean()
    predicted = max_steps * np.log(1 / _FOUND) / gained if gained > 0 else np.inf
    return Convergence(max(predicted, max_steps + 1), worst, steps[0])
