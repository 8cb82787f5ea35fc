"""The directions in which a coupled system may be singular, and which a trial must not count.

A *trial* measures how fast GMRES with a candidate solver removes a random error. No solver removes
the error's component in the matrix's null space, so counting it would reject every candidate.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..._petsc import random_vector
from ..._solvers import Operator


def possible_null_vectors(
    declared: NDArray, multipliers: int, solver: Operator, load_sizes: NDArray, comm: MPI.Intracomm
) -> NDArray:
    """Return, as rows, the `declared` null vectors and one more vector for each global multiplier.

    A matrix whose global multipliers have been eliminated may have as many undeclared null vectors
    as there were multipliers. The `solver` amplifies those vectors by many orders of magnitude, so
    they dominate its response to random loads, whose entries have the magnitudes `load_sizes`. If
    the matrix is nonsingular, the trial merely ignores one smooth vector for each multiplier.
    """
    loads = random_vector(comm, (multipliers, len(load_sizes)), "null space") * load_sizes
    return np.vstack([declared, *map(solver, loads)])
