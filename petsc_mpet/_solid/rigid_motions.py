"""Displacements with little or no energy: the rigid motions, or the user's near-null space.

They are the rows of an array, each with this rank's entries.
"""

from itertools import combinations

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import ROUNDING, SHIFT, Scope, add_to_diagonal, diagonal, mpi, multiply, total, vector

# What is left of a motion that the Dirichlet conditions have made a copy of others is rounding.
_INDEPENDENT = 1e-10
# A power that leaves nothing of a hat function but its peak.
_SHARPNESS = 256


def rigid_motions(shape: tuple[int, ...], points: NDArray | None) -> NDArray:
    """Return the translations of nodes × components unknowns, and with `points` the rotations."""
    nodes, components = shape
    motions = [np.tile(direction, (nodes, 1)) for direction in np.eye(components)]
    if points is not None and points.shape == shape:
        for i, j in combinations(range(components), 2):
            motions.append(np.zeros(shape))
            motions[-1][:, i], motions[-1][:, j] = -points[:, j], points[:, i]
    return np.reshape(motions, (len(motions), nodes * components))


def coarsen(motions: NDArray, prolongation: PETSc.Mat) -> NDArray:
    """Return the motions on the coarse nodes, from the fine nodes where each hat peaks."""
    starts, columns, weights = prolongation.getValuesCSR()
    with Scope() as temporary:
        peaks = temporary.own(prolongation.duplicate())
        peaks.setValuesCSR(starts, columns, np.abs(weights) ** _SHARPNESS)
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


def orthonormal(comm: MPI.Intracomm, vectors: NDArray) -> NDArray:
    return _gram_schmidt(comm, _gram_schmidt(comm, vectors))


def _gram_schmidt(comm: MPI.Intracomm, vectors: NDArray) -> NDArray:
    """Gram–Schmidt, which keeps translations apart from rotations and drops what is dependent."""
    basis = np.empty((0, vectors.shape[1]))
    for candidate in vectors:
        rest = candidate - total(comm, basis @ candidate) @ basis
        length, before = np.sqrt(total(comm, [rest @ rest, candidate @ candidate]))
        if length > _INDEPENDENT * before:
            basis = np.vstack([basis, rest / length])
    return basis
