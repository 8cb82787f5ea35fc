"""The base class of the steps of static condensation.

A *step* eliminates the fields of one role, such as the Darcy fluxes, from an *outer* system, and
leaves an *inner* system. A `Layout` describes a system's fields to the convergence test.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import allreduce
from ..._solvers import Operator
from ..._system import Fields, Layout, Role


class Step:
    """Eliminates the fields with one role. A subclass's constructor computes `matrix`."""

    matrix: PETSc.Mat
    """The matrix of the inner system, which the caller has to destroy."""

    def __init__(self, comm: MPI.Intracomm, fields: Fields, role: Role) -> None:
        self._comm, self._fields, self._is_kept = comm, fields, ~fields.mask(role)
        self._kept, self._rows = np.flatnonzero(self._is_kept), np.flatnonzero(~self._is_kept)
        self.inner_fields = fields.without(role)
        self.is_symmetric = True
        """Whether the eliminated rows and columns are symmetric."""

    def restrict(self, values: NDArray) -> NDArray:
        """Return the inner system's part of a vector of the outer system."""
        return values[self._kept]

    def extend(self, inner: Operator, layout: Layout, definite: bool) -> tuple[Operator, Layout]:
        """Return the outer system's solver and layout, from those of the inner system.

        If `definite` is true, the solver has to be symmetric positive definite.
        """
        raise NotImplementedError

    def _by_field(self, *values: NDArray | None) -> NDArray:
        """Return each array's sum over each eliminated field. For None, count the field's rows."""
        labels = self._fields.labels()[self._rows] - len(self.inner_fields.members)
        count = len(self._fields.members) - len(self.inner_fields.members)
        return allreduce(self._comm, [np.bincount(labels, x, count) for x in values])
