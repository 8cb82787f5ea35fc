"""A matrix's entries beside those of its transpose, in its own pattern."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import Pairs, mirror
from .arrays import mpi, values_at
from .entries import diagonal_part, off_diagonal_part
from .matrices import sparse, to_rows
from .ownership import Scope


def paired(matrix: PETSc.Mat, mirrored: PETSc.Mat, labels: NDArray) -> list[Pairs]:
    """Fill an empty duplicate with the transpose's entries; return this rank's, in parts."""
    comm, entries = mpi(matrix), diagonal_part(matrix)
    mirror(entries, images := diagonal_part(mirrored).values)
    parts = [Pairs(entries, images, labels, labels)]
    if comm.size == 1:
        return parts
    (entries, ghosts), images = off_diagonal_part(matrix), off_diagonal_part(mirrored)[0].values
    rows = np.repeat(np.arange(len(labels)), np.diff(entries.starts))
    columns = ghosts[entries.columns]
    with Scope() as scope:
        between = scope.own(sparse(comm, matrix.getLocalSize(), rows, columns, entries.values))
        transpose = to_rows(scope.own(between.transpose(PETSc.Mat())))
    if len(rows):
        images[:] = np.ravel(transpose[rows, columns])
    return [*parts, Pairs(entries, images, labels, values_at(comm, labels, ghosts))]
