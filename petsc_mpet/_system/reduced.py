"""The operator on its free rows alone, for faster products.

A Dirichlet condition leaves its rows and columns in the matrix as zeros. On a folded brain, where
most nodes touch the skull, they are half of all rows and two thirds of all entries.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import CouplingBSR, SymmetricBSR, take
from .._petsc import OffDiagonalBlock, any_rank, multiply, scatter, submatrix, within_rank
from .fingerprint import Fingerprint
from .layout import Layout
from .rows import FreeDofs, ReducedOperator
from .scaled import EXACT, ScaledOperator, row_errors


def reduced_operator_for(scaled: ScaledOperator, layout: Layout) -> ReducedOperator | None:
    """Return one triangle where that will do, else a copy if it is much smaller, else nothing."""
    by_field = [
        np.flatnonzero(~scaled.fixed & (layout.labels == f)) for f in range(len(layout.names))
    ]
    # Without a solid, a solve takes too few products to pay for the triangle.
    if scaled.exactly_symmetric and scaled.displacement is not None:
        return _Triangle(
            scaled, FreeDofs([scaled.free_rows(), *by_field[1:]], layout, scaled.diagonal)
        )
    if scaled.many_fixed:
        return Submatrix(
            scaled.matrix,
            FreeDofs(by_field, layout, scaled.diagonal),
            not scaled.has_dirichlet_columns,
        )
    return None


class Submatrix(ReducedOperator):
    def __init__(self, matrix: PETSc.Mat, rows: FreeDofs, transposable: bool) -> None:
        super().__init__(rows, transposable)
        self._places = np.flatnonzero(rows.order >= 0)
        self.take_entries(matrix)

    def take_entries(self, matrix: PETSc.Mat) -> None:
        self.destroy()
        rows = self.rows.order[self._places]
        self._copy = self._scope.own(submatrix(matrix, rows, rows))
        self._x, self._y = map(self._scope.own, self._copy.createVecs())

    def multiply(self, values: NDArray, transpose: bool) -> NDArray:
        self._x.array_w[:] = values[self._places]
        (self._copy.multTranspose if transpose else self._copy.mult)(self._x, self._y)
        return scatter(self._y.array_r, self._places, len(values))


class _Triangle(ReducedOperator):
    def __init__(self, scaled: ScaledOperator, rows: FreeDofs) -> None:
        super().__init__(rows, not scaled.has_dirichlet_columns)
        self._factors = factors = scaled.row_factors
        self._inverses = take(1 / factors, rows.order) if (factors != 1).any() else None
        self._split = len(scaled.free_displacements)
        entries, pressures = within_rank(scaled.matrix), rows.order[self._split :]
        self._A = scaled.triangle
        self._B = CouplingBSR(entries, pressures, scaled.free_rows(), factors)
        self._S = SymmetricBSR(entries, pressures[:, None], factors)
        self._between = OffDiagonalBlock(scaled.matrix, rows.order, factors, self._scope)

    def take_entries(self, matrix: PETSc.Mat) -> None:
        self.destroy()
        entries = within_rank(matrix)
        for block in self._A, self._B, self._S:
            block.refill(entries)
        self._between = OffDiagonalBlock(matrix, self.rows.order, self._factors, self._scope)

    def multiply(self, values: NDArray, transpose: bool) -> NDArray:
        if self._inverses is None:
            return self._scaled_product(np.ascontiguousarray(values, float))
        if transpose:
            return self._scaled_product(values * self._inverses)
        return self._scaled_product(np.ascontiguousarray(values, float)) * self._inverses

    def _scaled_product(self, x: NDArray) -> NDArray:
        y, split = np.zeros(len(x)), self._split
        u, p, v, q = x[:split], x[split:], y[:split], y[split:]
        self._A.add_product(u, v)
        self._B.add_products(u, p, v, q)
        self._S.add_product(p, q)
        self._between.add_product(x, y)
        return y


def refill(
    copy: ReducedOperator,
    matrix: PETSc.Mat,
    fingerprint: Fingerprint,
    layout: Layout,
    diagonal: NDArray,
) -> bool:
    """Give the copy a new matrix's entries, and return whether it then is that matrix."""
    copy.take_entries(matrix)
    rows, free = copy.rows, ~layout.fixed
    image = fingerprint.image
    if not copy.transposable:
        image = multiply(matrix, fingerprint.probe * free)
    found = rows.expand(copy.multiply(take(fingerprint.probe, rows.order), False))
    errors = row_errors(fingerprint.comm, found, image, diagonal, layout.labels, free)
    return not any_rank(fingerprint.comm, errors > EXACT)
