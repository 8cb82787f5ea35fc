"""Grouping the unknowns of several vector fields into nodes, for the monolithic multigrid cycle.

A *node* holds the coupled vector unknowns at one point, such as those on both sides of an interface
or those of all stages of a Runge–Kutta method. The smoother relaxes a node's unknowns together, so
they must be on one rank: the rank that owns the node's rows in the first of its fields.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, extremes, mpi, numbering, sent, submatrix, triplets, values_at
from ..._system import VectorSpace

# Two points, possibly of different meshes, coincide if their coordinates differ by at most this
# fraction of the largest coordinate.
_SAME_POINT = 1e-11
# The number of bits of each coordinate in a Morton (Z-order) code.
_MORTON_BITS = 10


class Ordering(NamedTuple):
    """This rank's vector unknowns, sorted by node.

    A *block* is one to three components of one field at one node: usually all of its components.
    All blocks have the same size.
    """

    rows: NDArray
    """The global rows of each block, in shape (blocks, block size), with −1 for a Dirichlet row."""
    sizes: NDArray
    """The number of consecutive blocks that belong to each node."""


def find_nodes(matrix: PETSc.Mat, fields: list[VectorSpace]) -> NDArray:
    """Return the node of each local row, or −1 for a row that is in none of the `fields`.

    A node is identified by the global row of its first unknown.
    """
    numbers = numbering(mpi(matrix), matrix.getLocalSize()[:1])
    node = np.full(len(numbers), -1)
    for k, field in enumerate(fields):
        node[field.rows] = numbers[field.rows[:, :1]]
        if k:
            own, earlier = _partners(matrix, field, fields[:k], node)
            node[field.rows[own]] = earlier[:, None]
    return node


def order_by_nodes(
    matrix: PETSc.Mat, node: NDArray, blocks: NDArray, points: NDArray | None
) -> Ordering:
    """Send each block to the rank that owns its node, and return that rank's blocks by node.

    `blocks` has the local rows of each block, and `node` has the node of each local row. A row
    whose node is −1 is treated as a Dirichlet row, and a block with only such rows is dropped.

    If the `points` of the local rows are known, the nodes follow Morton's space-filling curve. In a
    sweep, a node's neighbours are then mostly in the cache.
    """
    comm, first = mpi(matrix), matrix.getOwnershipRange()[0]
    nodes = node[blocks]
    records = np.column_stack([nodes.max(axis=1), np.where(nodes < 0, -1, first + blocks)])
    records = records[records[:, 0] >= 0]
    owners = np.searchsorted(matrix.getOwnershipRanges(), records[:, 0], side="right") - 1
    records = sent(comm, records, owners)
    records = records[records[:, 0].argsort(kind="stable")]
    if points is not None and len(records):
        records = records[_morton_codes(points[records[:, 0] - first]).argsort(kind="stable")]
    is_first = np.diff(records[:, 0], prepend=-1) != 0
    return Ordering(records[:, 1:], np.diff(np.flatnonzero(is_first), append=len(records)))


def _morton_codes(points: NDArray) -> NDArray:
    """Return each point's Morton code, which interleaves the leading bits of its coordinates."""
    extent, dimension = np.ptp(points, axis=0).max() or 1, points.shape[1]
    cells = ((points - points.min(axis=0)) / extent * (2**_MORTON_BITS - 1)).astype(np.int64)
    spread = sum((cells >> bit & 1) << dimension * bit for bit in range(_MORTON_BITS))
    return spread @ 2 ** np.arange(dimension)


def _partners(
    matrix: PETSc.Mat, space: VectorSpace, earlier: list[VectorSpace], node: NDArray
) -> tuple[NDArray, NDArray]:
    """Match the nodes of `space` with the nodes of `earlier` fields at the same points.

    Return the local indices of the space's nodes that the matrix couples to such an earlier node,
    and the earlier node for each. If coordinates are not known, the most strongly coupled earlier
    node is taken to be at the same point.
    """
    comm, columns = mpi(matrix), np.concatenate([x.rows.ravel() for x in earlier])
    with Scope() as scope:
        i, j, values = triplets(scope.own(submatrix(matrix, space.rows.ravel(), columns)))
    i //= space.rows.shape[1]
    points = [x.points.repeat(x.rows.shape[1], 0) for x in earlier if x.points is not None]
    if space.points is not None and [x.shape[1] for x in points] == [space.points.shape[1]] * len(
        earlier
    ):
        tolerance = _SAME_POINT * _largest(comm, space.points)
        for own, other in zip(space.points.T, np.vstack(points).T, strict=True):
            near = np.abs(own[i] - values_at(comm, other, j)) <= tolerance
            i, j, values = i[near], j[near], values[near]
    shape = len(space.rows), matrix.getSize()[1]
    strengths = scipy.sparse.csr_matrix(
        (values**2, (i, values_at(comm, node[columns], j))), shape
    ).tocoo()
    order = np.lexsort([-strengths.data, strengths.row])
    own, first = np.unique(strengths.row[order], return_index=True)
    return own, strengths.col[order[first]]


def _largest(comm: MPI.Intracomm, points: NDArray) -> float:
    return float(extremes(comm, np.abs(points).ravel())[1])
