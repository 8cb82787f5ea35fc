"""The blocks of the user's matrix, scaled to the symmetric saddle point form.

The user may have multiplied each equation by any factor of either sign. With 𝒜 the user's matrix,
and Λ the diagonal matrix that has one factor for each field and undoes that scaling,

    Λ 𝒜 = [ A   Bᵀ ]
          [ B  −S  ].

A is the displacement block, and B couples the displacement to the pressures. S is the block of all
pressures (the total pressure, if any, and those of the fluid networks), in the order of the user's
rows. This is the form (4.10)–(4.11) of Piersanti et al., "Parameter robust preconditioning by
congruence for multiple-network poroelasticity", where B and S are called B₀ and C.

A row is *free* if it is not a Dirichlet condition. A `Scope` owns PETSc objects, and destroys them
at the same point on all ranks.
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
    """The scaled blocks A, B and S. The inherited attribute `pressures` is S.

    The entries in the blocks' Dirichlet rows and columns are unspecified.
    """

    coupling: PETSc.Mat | None
    """B, or None without a displacement. It is the same matrix as `lower` unless `symmetrized`."""
    symmetrized: SymmetrizedSystem | None
    """The nearest symmetric system, if no Λ makes 𝒜 symmetric. A, B and S are then its blocks."""
    scope: Scope
    """Owns the blocks, and is destroyed at the end of the set-up."""

    def selection(self, rows: NDArray) -> PETSc.Mat:
        """Return the 0/1 matrix that puts entry k of a vector into row `rows.flat[k]` of S.

        An entry of −1 in `rows` gives an empty column.
        """
        shape = len(self.free_pressures), rows.size
        return sparse(self.comm, shape, rows, numbering(self.comm, rows.shape), 1)

    def elasticity(self, scope: Scope) -> PETSc.Mat:
        """Return A as a PETSc matrix that `scope` owns."""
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
        """Return A stored as one triangle of `width` × `width` blocks, for the compiled kernels.

        The Dirichlet rows and columns are empty.
        """
        rows, triangle = self.free_rows().reshape(-1, width), self.triangle
        if width != triangle.width:
            triangle = SymmetricBSR(within_rank(self.elastic_source), rows, self.signs)
        return Symmetric(triangle, OffDiagonalBlock(self.elastic_source, rows, self.signs, scope))

    def apply_elasticity(self, values: NDArray) -> NDArray:
        """Return A times `values`, which must be zero in the Dirichlet rows."""
        return self._elastic.multiply(values)

    @cached_property
    def _elastic(self) -> Symmetric:
        return self.elastic_triangle(self.triangle.width, self.scope)


def blocks_of(scaled: ScaledOperator, scope: Scope) -> Blocks:
    """Return the scaled blocks. The submatrices of `scaled` are reused and scaled in place."""
    rows, free = np.flatnonzero(~scaled.solid), scaled.free_pressures
    source, signs, scales = scaled.matrix, scaled.signs, scaled.row_factors
    pressures, coupling, symmetrized, weights = (
        scaled.pressures,
        scaled.lower,
        None,
        scales[rows] * free,
    )
    if not scaled.is_scalable:
        symmetrized = symmetrize(as_aij(source, scope), scaled.fields, scaled.fixed, scope)
        source, signs, scales = symmetrized.matrix, np.ones(len(signs)), symmetrized.row_factors
        (pressures, coupling), weights = pressure_rows(source, scaled, scope), 1.0 * free

    if scaled.lower is not None:
        scale(pressures, -weights, free)
        scale(scaled.lower, scales[rows] * free, scaled.free_displacements)
    elif any_rank(scaled.comm, weights[free] != -1):
        pressures = scope.own(pressures.duplicate(copy=True))
        scale(pressures, -weights)
    changes = {
        "pressures": pressures,
        "elastic_source": source,
        "signs": signs,
        "row_factors": scales,
    }
    return Blocks(**vars(scaled) | changes, coupling=coupling, symmetrized=symmetrized, scope=scope)
