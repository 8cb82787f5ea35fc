"""The nodes and the near-null space of a multigrid level, and its distribution among the ranks.

A *node* is a group of unknowns at one point, which are smoothed and aggregated together. It holds
either vector unknowns, such as a velocity and a displacement on both sides of an interface, or
scalar unknowns, such as the pressures of several fluid networks. Coupling terms can then be
arbitrarily strong within a node.

A *mode* is a vector of the near-null space, which the coarse levels have to represent exactly: a
rigid motion of a vector field, or a constant in one component of any other field.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import NodalDiagonal
from ..._petsc import (
    Scope,
    any_rank,
    from_rows,
    index_set,
    mpi,
    multiply,
    numbering,
    restriction_matrix,
    sent,
    squared,
    values_at,
    within_rank,
)
from ..operators import IDENTITY, Operator, as_operator
from ..subdomains import bisect

# The passes of `_positions`. A scalar node gets coordinates only if it is within this distance of a
# vector node in the matrix graph.
_PLACING_PASSES = 4


@dataclass(frozen=True)
class CoupledUnknowns:
    """The description of a level's unknowns. Each array's first index is the local matrix row."""

    nodes: NDArray
    """A number that identifies the row's node among those of all ranks."""
    is_vector: NDArray
    """Whether the row belongs to a continuous vector field."""
    is_flux: NDArray
    """Whether the row's basis function is a vector, as in H(div). Fluxes are not aggregated."""
    modes: NDArray
    """The near-null space, with a column for each mode. A column may hold one mode in the vector
    rows and another in the scalar rows, as the two kinds of row are aggregated separately."""

    def select(self, rows: NDArray) -> "CoupledUnknowns":
        """Return the description of some local rows."""
        return CoupledUnknowns(*(x[rows] for x in self._arrays))

    def fetch(self, comm: MPI.Intracomm, rows: NDArray) -> "CoupledUnknowns":
        """Return the description of the rows with these global numbers, which any rank may own."""
        *others, modes = self._arrays
        nodes, is_vector, is_flux, *values = (values_at(comm, x, rows) for x in (*others, *modes.T))
        return CoupledUnknowns(nodes, is_vector, is_flux, np.transpose(values))

    def in_units_of(self, sizes: NDArray) -> "CoupledUnknowns":
        """Return the description after the matrix's columns have been multiplied by `sizes`."""
        return replace(self, modes=self.modes / sizes[:, None])

    @property
    def is_primal(self) -> NDArray:
        """Whether the row would belong to the first block of a saddle-point matrix."""
        return self.is_vector | self.is_flux

    @cached_property
    def local_nodes(self) -> NDArray:
        """The node of each row, counting this rank's nodes from zero."""
        return np.unique(self.nodes, return_inverse=True)[1]

    @property
    def _arrays(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        return self.nodes, self.is_vector, self.is_flux, self.modes


class NodalBlocks:
    """The diagonal blocks of a matrix by nodes, restricted to the rows that are `chosen`."""

    def __init__(self, matrix: PETSc.Mat, unknowns: CoupledUnknowns, chosen: NDArray) -> None:
        self._comm, self._size, rows = mpi(matrix), len(chosen), np.flatnonzero(chosen)
        self._rows = rows[unknowns.local_nodes[rows].argsort(kind="stable")]
        sizes = np.unique(unknowns.local_nodes[rows], return_counts=True)[1]
        self.diagonal = NodalDiagonal(within_rank(matrix), self._rows[:, None], sizes)

    def matrix(self, local: Any) -> PETSc.Mat:
        """Convert a result of `diagonal.assembled` or `diagonal.inverse` to a PETSc matrix.

        `local` is sorted by node. The result has the rows and columns of the original matrix.
        """
        local, size = local.tocoo(), self._size
        kept, first = local.data != 0, self._comm.exscan(size) or 0
        places = self._rows[local.row[kept]], first + self._rows[local.col[kept]]
        shape = size, self._comm.allreduce(size)
        return from_rows(
            self._comm, scipy.sparse.csr_matrix((local.data[kept], places), shape), size
        )

    def inverse(self) -> PETSc.Mat:
        """Return the inverse of the block diagonal, with zeros in the rows that are not chosen."""
        return self.matrix(self.diagonal.inverse())


def moved(
    matrix: PETSc.Mat, unknowns: CoupledUnknowns, ranks: NDArray, scope: Scope
) -> tuple[PETSc.Mat, CoupledUnknowns, PETSc.Mat | None]:
    """Redistribute a square matrix so that local row i goes to the rank `ranks[i]`.

    Return the redistributed matrix and unknowns, and the permutation matrix that moves a vector to
    the new distribution. The permutation matrix is None if no row moves.
    """
    comm = mpi(matrix)
    if not any_rank(comm, ranks != comm.rank):
        return matrix, unknowns, None
    rows = sent(comm, numbering(comm, ranks.shape), ranks)
    wanted = scope.own(index_set(matrix, rows - matrix.getOwnershipRange()[0]))
    result = scope.own(matrix.createSubMatrix(wanted, wanted))
    return result, unknowns.fetch(comm, rows), scope.own(restriction_matrix(comm, rows, len(ranks)))


def distributed(
    matrix: PETSc.Mat,
    unknowns: CoupledUnknowns,
    points: NDArray | None,
    owners: NDArray,
    temporary: Scope,
    scope: Scope,
) -> tuple[PETSc.Mat, CoupledUnknowns, Operator]:
    """Redistribute a system among the ranks, so that all rows of each node are on one rank.

    Return the new matrix and unknowns, and the operator that moves a vector to the new
    distribution. The scope `temporary` owns the matrix, and `scope` owns the operator.

    A mesh partitioner may cut through a stack of flat cells, where the coupling is strongest. The
    new partition therefore comes from recursive bisection of the nodes' coordinates. `points` has
    the coordinates of the vector rows. A row i without coordinates goes to the rank `owners[i]`.
    """
    comm, ranks = mpi(matrix), owners.copy()
    if comm.size > 1 and points is not None:
        points, is_placed = _positions(matrix, unknowns, points)
        ranks[is_placed] = bisect(comm, points[is_placed])
    matrix, unknowns, permutation = moved(matrix, unknowns, ranks, temporary)
    return matrix, unknowns, operator_of_copy(permutation, scope)


def _positions(
    matrix: PETSc.Mat, unknowns: CoupledUnknowns, points: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the position of each row, and a mask of the rows that have one.

    Starting from the `points` of the vector rows, each pass places a scalar node at the weighted
    centre of the rows that it is coupled to and that are placed already.
    """
    points, is_placed, nodes = points.copy(), unknowns.is_vector.copy(), unknowns.local_nodes
    with Scope() as scope:
        squares = scope.own(squared(matrix))
        for _ in range(_PLACING_PASSES):
            sums = (multiply(squares, x * is_placed) for x in (np.ones(len(nodes)), *points.T))
            total, *moments = (np.bincount(nodes, x)[nodes] for x in sums)
            is_new = ~is_placed & (total > 0)
            points[is_new] = np.transpose(moments)[is_new] / total[is_new, None]
            is_placed |= is_new
            if not any_rank(mpi(matrix), ~is_placed):
                break
    return points, is_placed


def operator_of_copy(matrix: PETSc.Mat | None, scope: Scope) -> Operator:
    """Return an operator for a copy of `matrix` that `scope` owns, or the identity for None."""
    return IDENTITY if matrix is None else as_operator(scope.own(matrix.copy()), scope)
