"""Find the rows that belong to the same finite element node, from the sparsity pattern alone.

The preconditioner needs the rows node by node: the components of the displacement at one node, or
the pressures of all networks at one node. The user's index sets may list them in any order.

An assembler stores an entry for every pair of unknowns that share a cell. So the rows of one node
have the same column indices, and rows are grouped by a hash of those indices. A few nodes lie in
exactly the same cells as another node. Their rows keep the order in which the user listed them.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    Scope,
    allreduce,
    any_rank,
    diagonal,
    mpi,
    multiply,
    restriction_matrix,
    sent,
    values_at,
)

# A row sum counts as zero below the first fraction of the row's diagonal entry, and as clearly
# nonzero above the second.
_ZERO, _NOT_ZERO = 1e-8, 1e-3
# Next to a Dirichlet boundary, a row's sums over each component's columns may be nonzero, and yet
# add up to zero by chance. The row then looks like an interior row with mixed components.
# `mixes_components` tolerates such rows up to this fraction of the interior rows.
_CHANCE_FRACTION = 0.2


class Patterns:
    """Groups the rows of an AIJ matrix by their *signature*, a hash of their column indices.

    All row numbers are global, and a rank may ask about rows that it does not own.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._comm, self._matrix = mpi(matrix), matrix

    @cached_property
    def _signatures(self) -> NDArray:
        starts, columns, _ = self._matrix.getValuesCSR()
        sums = np.append(np.uint64(0), np.cumsum(_hashed(columns)))
        # Keep 52 bits, which survive being sent between ranks in a floating-point Vec.
        return (np.diff(sums[starts]) >> np.uint64(12)).astype(np.int64)

    def components(self, rows: NDArray) -> int:
        """Return the number of these rows at each node if the pattern shows 2 or 3, and else 1."""
        _, sizes = np.unique(self._sorted_records([rows])[:, 0], return_counts=True)
        count = np.gcd.reduce(self._comm.allgather(np.gcd.reduce(sizes, initial=0)))
        return int(count) if count in (2, 3) else 1

    def by_node(self, fields: list[NDArray], count: int) -> NDArray | None:
        """Return the matrix's row numbers as an array of the shape (nodes, `count`).

        `fields` has either `count` arrays of rows, one for each column, or a single array with all
        components. The nodes are in the order of the first array. Return None if the signatures do
        not group the rows into such nodes.
        """
        comm, as_given = self._comm, side_by_side(self._comm, fields, count)
        if count == 1:
            return as_given
        if as_given is not None:
            signatures = values_at(comm, self._signatures, as_given)
            if not any_rank(comm, signatures != signatures[:, :1]):
                return as_given

        signature, field, rank, place, row = self._sorted_records(fields).T
        _, starts, sizes = np.unique(signature, return_index=True, return_counts=True)
        if any_rank(comm, sizes % count):
            return None
        start, nodes = np.repeat(starts, sizes), np.repeat(sizes // count, sizes)
        column = (np.arange(len(row)) - start) // nodes
        if len(fields) > 1 and any_rank(comm, column != field):
            return None
        first = np.flatnonzero(column == 0)
        table = row[first[:, None] + nodes[first, None] * np.arange(count)]
        table = sent(comm, np.column_stack([place[first], table]), rank[first])
        return table[table[:, 0].argsort(), 1:]

    def _sorted_records(self, fields: list[NDArray]) -> NDArray:
        """Return a sorted table of records (signature, field, rank, place, row), one for each row.

        `rank` is the rank that has listed the row, and `place` the row's position in that rank's
        list. The records are redistributed so that equal signatures are on the same rank.
        """
        comm, rows = self._comm, np.concatenate(fields)
        signatures = values_at(comm, self._signatures, rows)
        which = np.repeat(np.arange(len(fields)), list(map(len, fields)))
        records = signatures, which, np.full(len(rows), comm.rank), np.arange(len(rows)), rows
        received = sent(comm, np.column_stack(records), signatures % comm.size)
        return received[np.lexsort(received.T[::-1])]


def side_by_side(comm: MPI.Intracomm, fields: list[NDArray], count: int) -> NDArray | None:
    """Return the rows as a table with `count` columns, assuming that they are in node order.

    Return None if the lengths of `fields` do not fit such a table on every rank.
    """
    if any_rank(comm, len(set(map(len, fields))) > 1 or len(fields[0]) * len(fields) % count):
        return None
    return np.stack(fields, axis=1).reshape(-1, count)


def mixes_components(matrix: PETSc.Mat, displacement: NDArray) -> bool:
    """Return whether the columns of the table `displacement` mix different components.

    The table has the displacement's global rows by node and component. A vector of ones in all
    these rows is a translation, however the rows are ordered, so it produces no force at interior
    nodes. A vector of ones in a single column of the table is a translation only if that column
    holds one component. If it produces forces at those nodes, the components are mixed.
    """
    comm, size = mpi(matrix), matrix.getLocalSize()[0]
    translations = np.array([times_listed(comm, rows, size) for rows in displacement.T])
    forces = np.abs([multiply(matrix, x) for x in (translations.sum(axis=0), *translations)])
    entries = np.abs(diagonal(matrix)) * translations.sum(axis=0)
    inside = forces[0] < _ZERO * entries
    strained = inside & (forces[1:].max(axis=0) > _NOT_ZERO * entries)
    return allreduce(comm, strained.sum()) > _CHANCE_FRACTION * allreduce(comm, inside.sum())


def times_listed(comm: MPI.Intracomm, rows: NDArray, size: int) -> NDArray:
    """Return how often each of the `size` local rows occurs in the global `rows` of all ranks."""
    with Scope() as scope:
        return multiply(
            scope.own(restriction_matrix(comm, rows, size)), np.ones(len(rows)), transpose=True
        )


def _hashed(numbers: NDArray) -> NDArray:
    """Return a 64-bit hash of each number. The hash function is the same on every rank."""
    values = numbers.astype(np.uint64) + np.uint64(1)
    for factor in np.random.default_rng(0).integers(2**64, size=3, dtype=np.uint64):
        values *= factor | np.uint64(1)
        values ^= values >> np.uint64(32)
    return values
