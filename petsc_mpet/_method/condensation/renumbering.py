"""Renumbering a matrix whose local rows are not those that its fields expect on each rank.

The solvers need all unknowns of a node on the same rank, and a row for every unknown. Legacy FEniCS
may give one node's unknowns to different ranks. PETSc's `vinewtonrsls` removes the rows whose
unknowns are at their bounds, and these are put back here as Dirichlet rows.

The *operator* is the KSP's matrix. The *front end*, which is the adapter to the user's finite
element library, defines the fields' numbering.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    Scope,
    add_to_diagonal,
    any_rank,
    inactive_rows,
    mpi,
    numbering,
    projected,
    restriction_matrix,
)
from ..._report import MPETError
from ..._solvers import Operator, as_operator
from ..._system import FrontEnd, Layout


class Renumbering:
    """A condensation step that eliminates nothing, and maps to the fields' numbering."""

    is_symmetric = True

    def __init__(self, operator: PETSc.Mat, sources: NDArray, scope: Scope) -> None:
        """`sources` has the operator's global row for each of the fields' rows, or −1 if absent."""
        self._missing, size = sources < 0, operator.getLocalSize()[0]
        self._matrix = scope.own(restriction_matrix(mpi(operator), sources, size))
        self.restrict = as_operator(self._matrix, scope)

    def renumbered(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the matrix in the fields' numbering, with identity rows where it had none."""
        with Scope() as temporary:
            result = projected(matrix, temporary.own(self._matrix.transpose(PETSc.Mat())))
        add_to_diagonal(result, self._missing)
        return result

    def to_operator(self, values: NDArray) -> NDArray:
        """Reorder an array of row data from the fields' numbering to the operator's."""
        return self.restrict.T(values).astype(values.dtype)

    def extend(self, inner: Operator, layout: Layout, definite: bool) -> tuple[Operator, Layout]:
        return self.restrict.T @ inner @ self.restrict, layout.moved(self.to_operator)


def renumbering_for(pc: PETSc.PC, front_end: FrontEnd, scope: Scope) -> Renumbering | None:
    """Return the renumbering that the PC's matrix needs, or None if it needs none.

    Raise `MPETError` if the size of the matrix does not match the fields.
    """
    operator, sources = front_end.operator(pc), front_end.sources
    comm, count = mpi(operator), len(front_end.fields.labels())
    expected, size = comm.allreduce(count), operator.getSize()[0]
    inactive = inactive_rows(pc) if size < expected else None
    if inactive is not None and sources is None and comm.allreduce(len(inactive)) == size:
        sources = np.full(count, -1)
        sources[inactive - (comm.exscan(count) or 0)] = numbering(comm, inactive.shape)
    elif size != expected or any_rank(
        comm, sources is None and count != operator.getLocalSize()[0]
    ):
        raise MPETError(
            f"The matrix has {size} rows and its fields have {expected}, or the rows are "
            "distributed differently over the ranks. Give the PC the fields or the form of this "
            "very matrix. For a matrix that multiphenics has restricted, use set_fields."
        )
    return None if sources is None else Renumbering(operator, sources, scope)
