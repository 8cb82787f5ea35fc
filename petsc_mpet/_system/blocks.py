"""The user's operator, however its rows are signed and scaled, in the paper's symmetric form.

D 𝒜 = [ A  Bᵀ ]      D: one factor for each field
      [ B  −S ]      S: all pressures, in the operator's order
"""

from dataclasses import dataclass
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
from .scaled import ScaledOperator, pressure_rows
from .symmetrized import SymmetrizedSystem, symmetrize


@dataclass(frozen=True)
class Blocks(ScaledOperator):
    """The blocks, scaled: `pressures` is S. Their Dirichlet rows and columns are not to be used."""

    coupling: PETSc.Mat | None
    """B, which is `lower` unless the operator is skew."""
    symmetrized: SymmetrizedSystem | None
    """The system that the blocks are taken from, where no D makes the operator symmetric."""
    scope: Scope
    """Owns the blocks, and lasts for one set-up."""

    def selection(self, rows: NDArray) -> PETSc.Mat:
        """Return the matrix that puts values, in the order of `rows`, at those rows of S."""
        shape = len(self.free_pressures), rows.size
        return sparse(self.comm, shape, rows, numbering(self.comm, rows.shape), 1)

    def elasticity(self, scope: Scope) -> PETSc.Mat:
        """Return A."""
        assert self.displacement is not None
        rows = self.displacement.ravel()
        block = scope.own(submatrix(self.elastic_source, rows, rows))
        block.setBlockSize(self.displacement.shape[1])
        scale(block, self.signs[rows])
        if self.has_dirichlet_columns:
            with Scope() as temporary:
                fixed = index_set(block, np.flatnonzero(~self.free_displacements))
                block.zeroRowsColumns(temporary.own(fixed))
        return block

    def elastic_triangle(self, width: int, scope: Scope) -> Symmetric:
        """Return A in blocks of this width, with nothing in its Dirichlet rows and columns."""
        rows, triangle = self.free_rows().reshape(-1, width), self.triangle
        if width != triangle.width:
            triangle = SymmetricBSR(within_rank(self.elastic_source), rows, self.signs)
        return Symmetric(triangle, OffDiagonalBlock(self.elastic_source, rows, self.signs, scope))

    def apply_elasticity(self, values: NDArray) -> NDArray:
        """Return A times values that are zero in Dirichlet rows."""
        return self._elastic.multiply(values)

    @cached_property
    def _elastic(self) -> Symmetric:
        return self.elastic_triangle(self.triangle.width, self.scope)


def blocks_of(scaled: ScaledOperator, scope: Scope) -> Blocks:
    """Return the blocks. They take over the matrices of `scaled`, and scale them in place."""
    rows, free = np.flatnonzero(~scaled.solid), scaled.free_pressures
    source, signs, D = scaled.matrix, scaled.signs, scaled.row_factors
    pressures, coupling, symmetrized, weights = scaled.pressures, scaled.lower, None, D[rows] * free
    if not scaled.is_scalable:
        symmetrized = symmetrize(as_aij(source, scope), scaled.fields, scaled.fixed, scope)
        source, signs, D = symmetrized.matrix, np.ones(len(signs)), symmetrized.row_factors
        (pressures, coupling), weights = pressure_rows(source, scaled, scope), 1.0 * free

    if scaled.lower is not None:
        scale(pressures, -weights, free)
        scale(scaled.lower, D[rows] * free, scaled.free_displacements)
    elif any_rank(scaled.comm, weights[free] != -1):
        pressures = scope.own(pressures.duplicate(copy=True))
        scale(pressures, -weights)
    changes = {"pressures": pressures, "elastic_source": source, "signs": signs, "row_factors": D}
    return Blocks(**vars(scaled) | changes, coupling=coupling, symmetrized=symmetrized, scope=scope)
