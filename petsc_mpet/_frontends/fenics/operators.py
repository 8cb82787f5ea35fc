"""Choose between a KSP's two matrices: the operator A, and the matrix P for its preconditioner."""

from collections.abc import Set

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import allreduce, any_rank, inactive_rows, is_readable, mpi, multiply, version


class OperatorChoice:
    """Takes P, unless P lacks a coupling between two fields that both A and the form have.

    A program that used a block preconditioner often still passes a block-diagonal P. The Schur
    complement cannot be found from that, so A is taken instead, provided that A is assembled.
    """

    def __init__(self, labels: NDArray, first_row: int) -> None:
        """`labels` has the field of each row that this rank owns, from global row `first_row`."""
        self._labels, self._first_row = labels, first_row
        self._examined: object = None
        self.ignores_p = False

    def __call__(self, pc: PETSc.PC, blocks: Set[tuple[int, int]]) -> PETSc.Mat:
        """`blocks` are the (row, column) pairs of fields in which the form has a term."""
        A, P = pc.getOperators()
        if A == P or not is_readable(A):
            self._examined, self.ignores_p = None, False
        elif any_rank(mpi(pc), self._examined != (present := (version(A), version(P), blocks))):
            self.ignores_p = self._lacks_a_coupling(pc, blocks)
            self._examined = present
        return A if self.ignores_p else P

    def _lacks_a_coupling(self, pc: PETSc.PC, blocks: Set[tuple[int, int]]) -> bool:
        (A, P), labels = pc.getOperators(), self._labels
        is_reduced = A.getSize()[0] < allreduce(mpi(pc), len(labels))
        if is_reduced and (rows := inactive_rows(pc)) is not None:  # Under vinewtonrsls.
            labels = labels[rows - self._first_row]
        if any_rank(mpi(pc), len(labels) != A.getLocalSize()[0]):
            return False  # The form is another matrix's, which the set-up reports.
        couplings = {(row, column) for row, column in blocks if row != column}
        missing = couplings - _nonzero_blocks(P, labels, couplings)
        return bool(_nonzero_blocks(A, labels, missing))


def _nonzero_blocks(
    matrix: PETSc.Mat, labels: NDArray, blocks: Set[tuple[int, int]]
) -> set[tuple[int, int]]:
    """Return those `blocks` that have a nonzero entry, by one product for each column of blocks."""
    values, found = np.random.default_rng(0).uniform(1, 2, len(labels)), set()
    for column in sorted({column for _, column in blocks}):
        reached = np.unique(labels[multiply(matrix, values * (labels == column)) != 0])
        found |= {(row, column) for rows in mpi(matrix).allgather(reached.tolist()) for row in rows}
    return found & set(blocks)
