"""Measuring the quality of a preconditioner B for a matrix A, by running GMRES on a known error.

An ordinary solve does not reveal the error components that BA nearly annihilates, the *slow modes*,
because they hardly appear in its preconditioned residual. A random error contains all modes, and it
is known, so its true reduction can be followed. The measure of quality is the number of *steps*:
the GMRES iterations that reduce this error to 1% of its initial size.

The error is measured in the 4-norm. If k of n modes are slow and each is confined to a few cells,
as on slivers, they make up only (k/n)^(1/2) of the 2-norm, but (k/n)^(1/4) of the 4-norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._petsc import allreduce, orthonormal, random_vector

# Once the error has fallen to this fraction, no significant slow modes remain.
_TARGET = 1e-2

# This many steps show the rate of convergence, from which a larger count is extrapolated.
MAX_STEPS = 20


class Convergence(NamedTuple):
    steps: float
    """The steps that reduce the error's 4-norm to 1%, interpolated or extrapolated."""
    inverse_norm: float = 1
    """The largest ‖e‖ / ‖BAe‖ among the iterates' errors e, which estimates ‖(BA)⁻¹‖ from below."""
    bulk_steps: float = np.inf
    """The steps that reduce the error's 2-norm to 1%, which a few slow modes do not affect."""


@np.errstate(over="ignore", invalid="ignore")  # An unstable candidate may overflow, and then loses.
def estimate_convergence(
    preconditioned: Callable[[NDArray], NDArray],
    sizes: NDArray,
    comm: MPI.Intracomm,
    left_out: NDArray | None = None,
    max_steps: int = MAX_STEPS,
) -> Convergence:
    """Run at most `max_steps` steps of GMRES on a random error. `preconditioned` applies BA.

    The initial error is ±`sizes`, and each entry of an error is measured relative to its entry of
    `sizes`. The energy norm is not used, because the slow modes have little energy. The error's
    components along the rows of `left_out` are not counted, as A may be singular there.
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

    error = np.sign(random_vector(comm, len(sizes), "trial")) * (sizes > 0)
    if not (initial := norms(error))[0] > 1:  # There are hardly any unknowns.
        return Convergence(0, bulk_steps=0)
    # This is GMRES in its GCR form. z is BA times the error, and `images` are BA times the search
    # `directions`. The pairs `remaining` and `steps` are for the 2-norm and the 4-norm.
    z, remaining, steps, inverse_norm = image_of(error), np.ones(2), np.full(2, np.inf), 1.0
    directions, images = np.empty((2, max_steps, len(sizes)))
    for k in range(max_steps):
        if not 0 < (z_norm := np.sqrt(allreduce(comm, z @ z))) < np.inf:
            break
        inverse_norm, image = max(inverse_norm, remaining[0] * initial[0] / z_norm), image_of(z)
        overlaps = allreduce(comm, images[:k] @ image)
        image -= overlaps @ images[:k]
        if not 0 < (length := np.sqrt(allreduce(comm, image @ image))) < np.inf:
            break
        directions[k], images[k] = (z - overlaps @ directions[:k]) / length, image / length
        step = allreduce(comm, images[k] @ z)
        error, z = error - step * directions[k], z - step * images[k]
        before, remaining = remaining, np.maximum(norms(error) / initial, np.finfo(float).eps)
        crosses = (remaining <= _TARGET) & np.isinf(steps)
        steps[crosses] = k + np.log(before[crosses] / _TARGET) / np.log(
            (before / remaining)[crosses]
        )
        if crosses[1]:
            return Convergence(steps[1], inverse_norm, steps[0])
    # The target was not reached, so the steps are extrapolated. The 4-norm may even grow at first,
    # so the rate is the mean of both norms' rates.
    log_reduction = -np.log(remaining).mean()
    predicted = max_steps * np.log(1 / _TARGET) / log_reduction if log_reduction > 0 else np.inf
    return Convergence(max(predicted, max_steps + 1), inverse_norm, steps[0])
