"""The user's operator, however its rows are signed and scaled, in the paper's symmetric form.

D 𝒜 = [ A  Bᵀ ]      D: one factor for each field
      [ B  −S ]      S: all pressures, in the operator's order
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import SymmetricBSR
from .._petsc import (
    OffDiagonalBlock,
    Scope,
    Symmetric,
    any_rank,
    as_aij,
    index_set,
    numbering,
    scale,
    sparse,
    submatrix,
    within_rank,
)
from .fields import Fields
from .fingerprint import Fingerprint
from .scaled import ScaledOperator
from .symmetrized import SymmetrizedSystem, symmetrize


class Blocks(ScaledOperator):
    """The blocks, scaled: `pressures` is S. Their Dirichlet rows and columns are not to be used."""

    coupling: PETSc.Mat | None
    """B, which is `lower` unless the operator is skew."""
    symmetrized: SymmetrizedSystem | None = None
    """What the blocks are taken from, where no D makes the operator symmetric."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        fields: Fields,
        fingerprint: Fingerprint,
        all_nodes: bool,
        scope: Scope,
    ) -> None:
        super().__init__(matrix, fields, fingerprint, all_nodes, scope)
        self.coupling, rows = self.lower, np.flatnonzero(~self.solid)
        factors = self.row_factors[rows]
        if not self.is_scalable:
            self.symmetrized = symmetrize(as_aij(matrix, scope), fields, self.fixed, scope)
            self._matrix, self.row_factors = self.symmetrized.matrix, self.symmetrized.row_factors
            self.pressures, self.coupling = self._extract()
            self._signs, factors = np.ones(len(self.fixed)), np.ones(len(rows))

        weights = factors * self.free_pressures
        if self.lower is not None:
            scale(self.pressures, -weights, self.free_pressures)
            scale(self.lower, self.row_factors[rows] * self.free_pressures, self.free_displacements)
        elif any_rank(self.comm, weights[self.free_pressures] != -1):
            self.pressures = scope.own(self.pressures.duplicate(copy=True))
            scale(self.pressures, -weights)

    @property
    def loading(self) -> NDArray:
        """The rows of S of the pressures that load the solid, by node."""
        return self.networks if self.total_pressure is None else self.total_pressure[:, None]

    def selection(self, rows: NDArray) -> PETSc.Mat:
        """Return the matrix that puts values, in the order of `rows`, at those rows of S."""
        shape = len(self.free_pressures), rows.size
        return sparse(self.comm, shape, rows, numbering(self.comm, rows.shape), 1)

    def elasticity(self, scope: Scope) -> PETSc.Mat:
        """Return A."""
        assert self.displacement is not None
        rows = self.displacement.ravel()
        block = scope.own(submatrix(self._matrix, rows, rows))
        block.setBlockSize(self.displacement.shape[1])
        scale(block, self._signs[rows])
        if self.has_dirichlet_columns:
            with Scope() as temporary:
                fixed = index_set(block, np.flatnonzero(~self.free_displacements))
                block.zeroRowsColumns(temporary.own(fixed))
        return block

    def elastic_triangle(self, width: int, scope: Scope) -> Symmetric:
        """Return A in blocks of this width, with nothing in its Dirichlet rows and columns."""
        rows, triangle = self.free_rows().reshape(-1, width), self.triangle
        if width != triangle.width:
            triangle = SymmetricBSR(within_rank(self._matrix), rows, self._signs)
        return Symmetric(triangle, OffDiagonalBlock(self._matrix, rows, self._signs, scope))

    def apply_elasticity(self, values: NDArray) -> NDArray:
        """Return A times values that are zero in Dirichlet rows."""
        return self._elastic.multiply(values)

    @cached_property
    def _elastic(self) -> Symmetric:
        return self.elastic_triangle(self.triangle.width, self._scope)
