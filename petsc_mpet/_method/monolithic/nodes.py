"""The order of the unknowns: those of the vector fields node by node, and then all others.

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
    """This rank's unknowns, by their global rows in the matrix."""

    vectors: NDArray
    """For each field at each node, those of its components; −1 where one is fixed."""
    sizes: NDArray
    """How many fields each node has."""
    others: NDArray

    @property
    def rows(self) -> NDArray:
        return np.append(self.vectors, self.others)


def order_by_nodes(matrix: PETSc.Mat, spaces: list[VectorSpace], free: NDArray) -> Ordering:
    comm, numbers = mpi(matrix), numbering(mpi(matrix), free.shape)
    node = np.full(len(free), -1)
    for k, space in enumerate(spaces):
        node[space.rows] = numbers[space.rows[:, :1]]
        if k:
            own, earlier = _partners(matrix, space, spaces[:k], node)
            node[space.rows[own]] = earlier[:, None]

    # The sweeps have blocks of one width, up to three.
    width = np.gcd.reduce([space.rows.shape[1] for space in spaces] or [1])
    width = next(x for x in (3, 2, 1) if not width % x)
    rows = np.concatenate([np.zeros(0, int), *(x.rows.ravel() for x in spaces)]).reshape(-1, width)
    records = np.column_stack([node[rows[:, 0]], np.where(free, numbers, -1)[rows]])[
        free[rows].any(axis=1)
    ]
    owners = np.searchsorted(matrix.getOwnershipRanges(), records[:, 0], side="right") - 1
    records = sent(comm, records, owners)
    records = records[records[:, 0].argsort(kind="stable")]
    sizes = np.unique(records[:, 0], return_counts=True)[1]
    return Ordering(records[:, 1:], sizes, numbers[free & (node < 0)])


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
