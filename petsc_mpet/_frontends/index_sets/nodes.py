"""Telling from a matrix alone which rows belong to one node.

An assembler reserves a place for every pair of unknowns that share a cell, so the rows of one node
have the same columns. Few nodes lie in exactly the same cells; those keep the order that they had.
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

# A row sum below the first fraction of the diagonal is zero, and one above the second is not.
_ZERO, _NOT_ZERO = 1e-8, 1e-3
# Beside a Dirichlet boundary, the components' sums may cancel by chance in this share of the rows.
_BY_CHANCE = 0.2


class Patterns:
    """A signature of each row's columns. Rows go by their global numbers."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._comm, self._matrix = mpi(matrix), matrix

    @cached_property
    def _signatures(self) -> NDArray:
        starts, columns, _ = self._matrix.getValuesCSR()
        sums = np.append(np.uint64(0), np.cumsum(_scrambled(columns)))
        # A vector's entries hold 52 bits.
        return (np.diff(sums[starts]) >> np.uint64(12)).astype(np.int64)

    def components(self, rows: NDArray) -> int:
        """Return how many of these rows each node has, or 1 if that does not show."""
        _, sizes = np.unique(self._sorted([rows])[:, 0], return_counts=True)
        count = np.gcd.reduce(self._comm.allgather(np.gcd.reduce(sizes, initial=0)))
        return int(count) if count in (2, 3) else 1

    def by_node(self, fields: list[NDArray], count: int) -> NDArray | None:
        """Return `count` rows for each node, from as many fields or from one that has them all.

        The nodes come in the first field's order. Return None if the patterns do not match up.
        """
        comm, as_given = self._comm, side_by_side(self._comm, fields, count)
        if count == 1:
            return as_given
        if as_given is not None:
            signatures = values_at(comm, self._signatures, as_given)
            if not any_rank(comm, signatures != signatures[:, :1]):
                return as_given

        signature, field, rank, place, row = self._sorted(fields).T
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

    def _sorted(self, fields: list[NDArray]) -> NDArray:
        """Return (signature, field, rank, place, row) for this rank's share of the signatures."""
        comm, rows = self._comm, np.concatenate(fields)
        signatures = values_at(comm, self._signatures, rows)
        which = np.repeat(np.arange(len(fields)), list(map(len, fields)))
        records = signatures, which, np.full(len(rows), comm.rank), np.arange(len(rows)), rows
        received = sent(comm, np.column_stack(records), signatures % comm.size)
        return received[np.lexsort(received.T[::-1])]


def side_by_side(comm: MPI.Intracomm, fields: list[NDArray], count: int) -> NDArray | None:
    """Return the rows by node in the order given, if their numbers allow it."""
    if any_rank(comm, len(set(map(len, fields))) > 1 or len(fields[0]) * len(fields) % count):
        return None
    return np.stack(fields, axis=1).reshape(-1, count)


def mixes_components(matrix: PETSc.Mat, displacement: NDArray) -> bool:
    """Whether some column of these rows is no translation, as their sum shows that it should be."""
    comm, size = mpi(matrix), matrix.getLocalSize()[0]
    translations = np.array([times_listed(comm, rows, size) for rows in displacement.T])
    forces = np.abs([multiply(matrix, x) for x in (translations.sum(axis=0), *translations)])
    entries = np.abs(diagonal(matrix)) * translations.sum(axis=0)
    inside = forces[0] < _ZERO * entries
    strained = inside & (forces[1:].max(axis=0) > _NOT_ZERO * entries)
    return allreduce(comm, strained.sum()) > _BY_CHANCE * allreduce(comm, inside.sum())


def times_listed(comm: MPI.Intracomm, rows: NDArray, size: int) -> NDArray:
    """Return how often each of this rank's `size` rows is among the `rows` of all ranks."""
    with Scope() as scope:
        return multiply(
            scope.own(restriction_matrix(comm, rows, size)), np.ones(len(rows)), transpose=True
        )


def _scrambled(numbers: NDArray) -> NDArray:
    """Return a random 64-bit number for each, the same on every rank."""
    values = numbers.astype(np.uint64) + np.uint64(1)
    for factor in np.random.default_rng(0).integers(2**64, size=3, dtype=np.uint64):
        values *= factor | np.uint64(1)
        values ^= values >> np.uint64(32)
    return values
