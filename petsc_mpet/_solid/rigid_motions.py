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
    diagonal,
    mpi,
    multiply,
    orthonormal,
    total,
    vector,
)

# A rate of decay that leaves nothing of a hat function but its peak.
_SHARPNESS = 256


def coarsen(motions: NDArray, prolongation: PETSc.Mat) -> NDArray:
    """Return the motions on the coarse nodes, from the fine nodes where each hat peaks."""
    starts, columns, weights = prolongation.getValuesCSR()
    with Scope() as temporary:
        peaks = temporary.own(prolongation.duplicate())
        peaks.setValuesCSR(starts, columns, np.exp(-_SHARPNESS * np.abs(weights - 1)))
        peaks.assemble()
        count = multiply(peaks, np.ones(motions.shape[1]), transpose=True)
        count[count == 0] = 1
        return np.array([multiply(peaks, motion, transpose=True) / count for motion in motions])


def attach(motions: NDArray, matrix: PETSc.Mat, scope: Scope) -> NDArray:
    """Give the matrix its near-null space, and a shift if some of that is truly null.

    Return the motions made orthonormal.
    """
    comm, entries = mpi(matrix), diagonal(matrix)
    motions = orthonormal(comm, motions)
    if not len(motions):
        return motions
    basis = [scope.own(vector(comm, motion)) for motion in motions]
    matrix.setNearNullSpace(scope.own(PETSc.NullSpace().create(vectors=basis, comm=comm)))

    stiffness = total(comm, motions @ np.transpose([multiply(matrix, x) for x in motions]))
    size = total(comm, (motions * entries) @ motions.T)
    if scipy.linalg.eigvalsh(stiffness, size)[0] < ROUNDING:
        add_to_diagonal(matrix, SHIFT * entries)
    return motions
