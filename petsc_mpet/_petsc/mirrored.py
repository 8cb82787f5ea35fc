"""Pair each stored entry aᵢⱼ of a distributed matrix with its mirror image aⱼᵢ.

The pairs are used to measure how far a matrix is from symmetric, and to symmetrize it.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import Pairs, mirror
from .arrays import mpi, values_at
from .entries import diagonal_part, off_diagonal_part
from .matrices import sparse, to_rows
from .ownership import Scope


def paired(matrix: PETSc.Mat, mirrored: PETSc.Mat, labels: NDArray) -> list[Pairs]:
    """Store aⱼᵢ in `mirrored` wherever `matrix` stores aᵢⱼ, and return this rank's pairs.

    `mirrored` must be a duplicate of the square AIJ `matrix`, with all values zero. `labels` has
    the field number of each local row, or −1 to leave the row out. The result has one `Pairs` for
    the columns that this rank owns and, on several ranks, a second for the other columns.
    """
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
