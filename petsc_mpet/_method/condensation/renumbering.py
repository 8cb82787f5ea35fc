"""An operator whose rows are not the fields' rows on each rank.

Legacy FEniCS may give one node's unknowns to different ranks. PETSc's `vinewtonrsls` leaves out
the rows at their bounds; they come back here as Dirichlet rows.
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
    """A step like the others, which takes nothing out."""

    is_symmetric = True

    def __init__(self, operator: PETSc.Mat, sources: NDArray, scope: Scope) -> None:
        """`sources` has the operator's global row for each of the fields' rows, or −1."""
        self._missing, size = sources < 0, operator.getLocalSize()[0]
        self._matrix = scope.own(restriction_matrix(mpi(operator), sources, size))
        self.restrict = as_operator(self._matrix, scope)

    def renumbered(self, matrix: PETSc.Mat) -> PETSc.Mat:
        with Scope() as temporary:
            result = projected(matrix, temporary.own(self._matrix.transpose(PETSc.Mat())))
        add_to_diagonal(result, self._missing)
        return result

    def to_operator(self, values: NDArray) -> NDArray:
        return self.restrict.T(values).astype(values.dtype)

    def extend(self, inner: Operator, layout: Layout, definite: bool) -> tuple[Operator, Layout]:
        return self.restrict.T @ inner @ self.restrict, layout.moved(self.to_operator)


def renumbering_for(pc: PETSc.PC, front_end: FrontEnd, scope: Scope) -> Renumbering | None:
    """Return the step that the PC's matrix needs, if any, or refuse one of the wrong size."""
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
            f"The matrix has {size} rows and its fields have {expected}, or the ranks share them "
            "differently. Give the PC the fields or the form of this very matrix. A matrix "
            "that multiphenics has restricted needs set_fields."
        )
    return None if sources is None else Renumbering(operator, sources, scope)
