"""Subdomains for a Schwarz method, chosen by coordinates and not by the user's partition.

A mesh partitioner minimizes the number of cut edges, so it may cut between the layers of a stack of
flat cells, where the coupling is strongest. Recursive bisection of the bounding box's longest side
instead cuts a thin body from one face to the other, and so does not separate its layers.

The bisection assigns a *part* of the nodes to each rank. A part's *separator* consists of its nodes
that are coupled to the part of a lower rank. The rest of the part is the *interior*, and the
separator with a few layers of neighbouring nodes is the *seam*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, allreduce, mpi, multiply, numbering, sent, squared, triplets, values_at

Points = Callable[[], NDArray | None]
"""A function that returns the coordinates of this rank's nodes, or None on all ranks if unknown."""

# The number of layers of nodes that a seam has on each side of its separator.
_OVERLAP = 3
# Steps of the binary search for the coordinate at which a part is cut.
_SEARCH_STEPS = 30


class Subdomain(NamedTuple):
    """One rank's two sets of global rows, each sorted and with all rows of its nodes."""

    interior: NDArray
    """The rank's part of the mesh without the separator. No two interiors are coupled."""
    seam: NDArray
    """The separator, extended by `_OVERLAP` layers of nodes in the matrix's graph."""


def subdomain_of(matrix: PETSc.Mat, points: NDArray | None) -> Subdomain:
    """Return this rank's subdomain. Without `points`, the matrix's own partition is used."""
    comm, width = mpi(matrix), matrix.getBlockSize()
    nodes = numbering(comm, (matrix.getLocalSize()[0] // width,))
    parts = np.full(len(nodes), comm.rank) if points is None else bisect(comm, points)
    rows, columns, _ = triplets(matrix)
    is_separator = np.zeros(len(nodes), bool)
    is_separator[rows[values_at(comm, parts, columns // width) < parts[rows // width]] // width] = 1

    def rows_of(chosen: NDArray) -> NDArray:
        return (width * np.unique(chosen)[:, None] + np.arange(width)).astype(PETSc.IntType).ravel()

    interior, separator = (sent(comm, nodes[x], parts[x]) for x in (~is_separator, is_separator))
    with Scope() as scope:
        seam = scope.own(PETSc.IS().createGeneral(rows_of(separator), comm=PETSc.COMM_SELF))
        matrix.increaseOverlap(seam, _OVERLAP)
        return Subdomain(rows_of(interior), rows_of(seam.indices // width))


def bisect(comm: MPI.Intracomm, points: NDArray) -> NDArray:
    """Return a rank for each of this rank's points, by recursive coordinate bisection.

    At each level of the recursion, a set of points belongs to a range of ranks, and is numbered by
    the first rank of that range. All sets of one level are cut at once, and only bounding boxes and
    counts of points are communicated.
    """
    parts, sizes = np.zeros(len(points), int), np.zeros(comm.size, int)
    sizes[0] = comm.size

    def count(chosen: NDArray | float) -> NDArray:
        return allreduce(comm, np.bincount(parts, np.broadcast_to(chosen, len(parts)), comm.size))

    while sizes.max() > 1:
        box = np.full((comm.size, 2 * points.shape[1]), -np.inf)
        np.maximum.at(box, parts, np.hstack([-points, points]))
        least, greatest = np.hsplit(np.nan_to_num(allreduce(comm, box, MPI.MAX), neginf=0), 2)
        axes, halves = (greatest + least).argmax(axis=1), sizes // 2
        low, high = (x[np.arange(comm.size), axes] for x in (-least, greatest))
        along, wanted = (
            points[np.arange(len(points)), axes[parts]],
            count(1) * halves / sizes.clip(1),
        )
        for _ in range(_SEARCH_STEPS):
            middle = (low + high) / 2
            is_too_low = count(along < middle[parts]) < wanted
            low, high = np.where(is_too_low, middle, low), np.where(is_too_low, high, middle)
        parts += halves[parts] * (along >= high[parts])
        split = np.flatnonzero(halves)
        sizes[split + halves[split]], sizes[split] = sizes[split] - halves[split], halves[split]
    return parts


def column_centres(basis: PETSc.Mat, points: NDArray) -> NDArray:
    """Return coordinates for each column of `basis`, given the coordinates `points` of its rows.

    A column's coordinates are the mean of its rows' coordinates, weighted by its squared entries.
    """
    with Scope() as scope:
        weights = scope.own(squared(basis))
        total, *sums = (multiply(weights, x, True) for x in (np.ones(len(points)), *points.T))
    return np.transpose(sums / np.where(total > 0, total, 1))
