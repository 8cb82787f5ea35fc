"""Displacements with little or no energy: the rigid motions, or the user's near-null space.

They are the rows of an array, each with this rank's entries.
"""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    ROUNDING,
    SHIFT,
    Scope,
    add_to_diagonal,
    allreduce,
    diagonal,
    mpi,
    multiply,
    null_space,
    orthonormal,
)


def attach(motions: NDArray, matrix: PETSc.Mat, scope: Scope) -> NDArray:
    """Give the matrix its near-null space, and a shift if some of that is truly null.

    Return the motions made orthonormal.
    """
    comm, entries = mpi(matrix), diagonal(matrix)
    motions = orthonormal(comm, motions)
    if not len(motions):
        return motions
    matrix.setNearNullSpace(null_space(comm, motions, scope))

    stiffness = allreduce(comm, motions @ np.transpose([multiply(matrix, x) for x in motions]))
    size = allreduce(comm, (motions * entries) @ motions.T)
    if scipy.linalg.eigvalsh(stiffness, size)[0] < ROUNDING:
        add_to_diagonal(matrix, SHIFT * entries)
    return motions
