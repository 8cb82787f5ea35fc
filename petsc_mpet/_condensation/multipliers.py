"""Real multipliers, as for a floating body's rigid motions or a pressure's mean.

With K the rest of the operator and B ≈ K⁻¹, block elimination of [K C; R E] takes one application
of B, since BC is kept and E − RBC is a small dense matrix.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, allreduce, mpi, multiply, numbering, read, scatter, submatrix
from .._report import MPETError
from .._system import Fields, Layout
from .step import Action, SplitOff


class Multipliers(SplitOff):
    def __init__(self, operator: PETSc.Mat, fields: Fields, scope: Scope) -> None:
        assert fields.multipliers is not None
        comm, rows = mpi(operator), fields.multipliers
        super().__init__(comm, fields, rows, scope)
        self.inner_fields = fields.renumbered(self._kept, multipliers=None)
        self._numbers, self._count = numbering(comm, rows.shape), comm.allreduce(len(rows))
        units = [scatter(self._numbers == k, rows, len(self._kept)) for k in range(self._count)]
        # Indexed by whether the system is transposed.
        borders = [np.array([multiply(operator, x, side) for x in units]) for side in (False, True)]
        self._borders = [border[:, self._kept] for border in borders]
        self._corner = np.transpose([self._everywhere(column) for column in borders[0]])

    def condense(self, matrix: PETSc.Mat, scope: Scope) -> PETSc.Mat:
        """Return K, from a matrix that is either that or the whole operator."""
        if matrix.getSize()[0] == self._comm.allreduce(self._kept.sum()):
            return matrix
        others = np.flatnonzero(self._kept)
        return scope.own(submatrix(matrix, others, others))

    def _everywhere(self, values: NDArray) -> NDArray:
        return allreduce(self._comm, scatter(values[self._rows], self._numbers, self._count))

    def wrap(self, action: Action, layout: Layout, definite: bool) -> tuple[Action, Layout]:
        if definite:
            raise MPETError("Real multipliers need pc_mpet_type triangular, and ksp_type gmres.")

        @cache
        def eliminated(transpose: bool) -> tuple[NDArray, NDArray]:
            columns, rows = self._borders[transpose], self._borders[not transpose]
            images = np.array([self._apply_inner(action, column, transpose) for column in columns])
            corner = self._corner.T if transpose else self._corner
            return images, corner - allreduce(self._comm, rows @ images.T)

        def apply(x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
            images, schur = eliminated(transpose)
            values = read(x)
            inner = self._apply_inner(action, values[self._kept], transpose)
            constraints = allreduce(self._comm, self._borders[not transpose] @ inner)
            multipliers = np.linalg.solve(schur, self._everywhere(values) - constraints)
            self._join(inner - multipliers @ images, multipliers[self._numbers], y)

        # A unit multiplier is a force, whose energy its field's stiffness gives.
        energy = allreduce(
            self._comm, (self._borders[0] ** 2 / layout.stiffness[layout.labels]).sum()
        )
        return apply, layout.extended(self._fields, self._kept, energy / self._count)
