"""Which unknowns share a node, and their order node by node.

A node holds all vector unknowns at one point: both sides of an interface, or all stages of a
Runge–Kutta method. It goes to the rank that has the first of its fields there.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, extremes, mpi, numbering, sent, submatrix, triplets, values_at
from ..._system import VectorSpace

# Two meshes compute one point alike to this fraction of the largest coordinate.
_SAME_POINT = 1e-11


class Ordering(NamedTuple):
    rows: NDArray
    """The global rows of this rank's blocks of one to three unknowns, or −1 where one is fixed."""
    sizes: NDArray
    """How many of the blocks each node has."""


def find_nodes(matrix: PETSc.Mat, fields: list[VectorSpace]) -> NDArray:
    """Return the global row of the first unknown at each row's node, or −1 outside these fields."""
    numbers = numbering(mpi(matrix), matrix.getLocalSize()[:1])
    node = np.full(len(numbers), -1)
    for k, field in enumerate(fields):
        node[field.rows] = numbers[field.rows[:, :1]]
        if k:
            own, earlier = _partners(matrix, field, fields[:k], node)
            node[field.rows[own]] = earlier[:, None]
    return node


def order_by_nodes(matrix: PETSc.Mat, node: NDArray, blocks: NDArray) -> Ordering:
    """Order these blocks of local rows. A row without a node is fixed."""
    comm, first = mpi(matrix), matrix.getOwnershipRange()[0]
    nodes = node[blocks]
    records = np.column_stack([nodes.max(axis=1), np.where(nodes < 0, -1, first + blocks)])
    records = records[records[:, 0] >= 0]
    owners = np.searchsorted(matrix.getOwnershipRanges(), records[:, 0], side="right") - 1
    records = sent(comm, records, owners)
    records = records[records[:, 0].argsort(kind="stable")]
    return Ordering(records[:, 1:], np.unique(records[:, 0], return_counts=True)[1])


def _partners(
    matrix: PETSc.Mat, space: VectorSpace, earlier: list[VectorSpace], node: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the space's nodes that are coupled to an earlier node at their point, and those.

    Where the points are not known, the most strongly coupled node is taken for that one.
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
