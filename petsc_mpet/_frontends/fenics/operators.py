"""Choose which of a KSP's two matrices the preconditioner is built from.

A KSP has the operator A and a preconditioning matrix P, which are usually the same matrix.
"""

from collections.abc import Set

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import allreduce, any_rank, inactive_rows, is_readable, mpi, multiply, version


class OperatorChoice:
    """Chooses P, unless P lacks a coupling between two fields that both A and the form have.

    A program that used a block preconditioner often still passes a block-diagonal P. The Schur
    complement cannot be approximated from such a P, so A is chosen instead, provided that A is
    assembled. The attribute `ignores_p` says whether the latest choice was A for that reason.
    """

    def __init__(self, labels: NDArray, first_row: int) -> None:
        """`labels` has the field number of each local row. The first is global row `first_row`."""
        self._labels, self._first_row = labels, first_row
        self._examined: object = None
        self.ignores_p = False

    def __call__(self, pc: PETSc.PC, blocks: Set[tuple[int, int]]) -> PETSc.Mat:
        """Return A or P. The matrices are examined again only if they or `blocks` have changed.

        `blocks` has the (row, column) pairs of fields in which the form has a term.
        """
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
        # Under `vinewtonrsls`, the matrices have only the rows of the inactive set.
        if is_reduced and (rows := inactive_rows(pc)) is not None:
            labels = labels[rows - self._first_row]
        if any_rank(mpi(pc), len(labels) != A.getLocalSize()[0]):
            return False  # The form does not belong to this matrix. The set-up reports that.
        couplings = {(row, column) for row, column in blocks if row != column}
        missing = couplings - _nonzero_blocks(P, labels, couplings)
        return bool(_nonzero_blocks(A, labels, missing))


def _nonzero_blocks(
    matrix: PETSc.Mat, labels: NDArray, blocks: Set[tuple[int, int]]
) -> set[tuple[int, int]]:
    """Return those of `blocks` that have a nonzero entry, using one product per block column."""
    values, found = np.random.default_rng(0).uniform(1, 2, len(labels)), set()
    for column in sorted({column for _, column in blocks}):
        reached = np.unique(labels[multiply(matrix, values * (labels == column)) != 0])
        found |= {(row, column) for rows in mpi(matrix).allgather(reached.tolist()) for row in rows}
    return found & set(blocks)
