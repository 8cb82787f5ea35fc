"""What the steps of the condensation have in common."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import allreduce
from ..._solvers import Operator
from ..._system import Fields, Layout, Role


class Step:
    """Takes the fields with one role out of a system. A subclass's constructor does the work."""

    matrix: PETSc.Mat
    """The matrix of the inner system, which the caller has to destroy."""

    def __init__(self, comm: MPI.Intracomm, fields: Fields, role: Role) -> None:
        self._comm, self._fields, self._is_kept = comm, fields, ~fields.mask(role)
        self._kept, self._rows = np.flatnonzero(self._is_kept), np.flatnonzero(~self._is_kept)
        self.inner_fields = fields.without(role)
        self.is_symmetric = True
        """Whether what was taken out is."""

    def restrict(self, values: NDArray) -> NDArray:
        """Return the inner system's part of the outer one's unknowns."""
        return values[self._kept]

    def extend(self, inner: Operator, layout: Layout, definite: bool) -> tuple[Operator, Layout]:
        """Return the outer system's solver and layout; if `definite`, a positive definite one."""
        raise NotImplementedError

    def _by_field(self, *values: NDArray | None) -> NDArray:
        """Return sums over each field that is taken out; a count for None."""
        labels = self._fields.labels()[self._rows] - len(self.inner_fields.members)
        count = len(self._fields.members) - len(self.inner_fields.members)
        return allreduce(self._comm, [np.bincount(labels, x, count) for x in values])
