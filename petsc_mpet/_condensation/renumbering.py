"""An operator whose rows are not the fields' rows on each rank.

Legacy FEniCS may give one node's unknowns to different ranks. PETSc's `vinewtonrsls` leaves out
the rows at their bounds; they come back here as Dirichlet rows.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    Scope,
    add_to_diagonal,
    any_rank,
    inactive_rows,
    mpi,
    multiply,
    numbering,
    read,
    restriction_matrix,
    write,
)
from .._report import MPETError
from .._system import FrontEnd, Layout
from .step import Action


class Renumbering:
    def __init__(self, operator: PETSc.Mat, sources: NDArray, scope: Scope) -> None:
        """`sources` has the operator's global row for each of the fields' rows, or −1."""
        self._missing = sources < 0
        self._gather = scope.own(
            restriction_matrix(mpi(operator), sources, operator.getLocalSize()[0])
        )
        self._outer = [scope.own(self._gather.createVecRight()) for _ in range(2)]
        self._inner = [scope.own(self._gather.createVecLeft()) for _ in range(2)]

    def matrix(self, entries: PETSc.Mat) -> PETSc.Mat:
        with Scope() as temporary:
            product = entries.ptap(temporary.own(self._gather.transpose(PETSc.Mat())))
            result = temporary.own(product).duplicate(copy=True)
        add_to_diagonal(result, self._missing)
        return result

    def restrict(self, values: NDArray) -> NDArray:
        return multiply(self._gather, values)

    def extend(self, values: NDArray) -> NDArray:
        return multiply(self._gather, values, transpose=True).astype(values.dtype)

    def wrap(self, action: Action, layout: Layout, definite: bool) -> tuple[Action, Layout]:
        def apply(x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
            self._outer[0].array_w[:] = read(x)
            self._gather.mult(self._outer[0], self._inner[0])
            action(self._inner[0], self._inner[1], transpose)
            self._gather.multTranspose(self._inner[1], self._outer[1])
            write(self._outer[1].array_r, y)

        return apply, layout.moved(self.extend)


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
