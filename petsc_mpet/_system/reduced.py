"""Compact copies of the matrix's free rows and columns, by which the Krylov method multiplies.

A row is *free* if it is not a Dirichlet condition. Assembly stores the Dirichlet rows and columns
as zeros. On a folded brain, where most nodes touch the skull, they are half of all rows and two
thirds of all entries. A copy leaves them out. If a factor on each field's equation makes the matrix
symmetric, the copy also keeps only one triangle, with the vector fields in blocks by node.

The copies act on *short vectors*, which have the free rows of one field after another (`FreeDofs`).
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import CouplingBSR, SymmetricBSR, take
from .._petsc import (
    OffDiagonalBlock,
    any_rank,
    diagonal,
    gather,
    mpi,
    multiply,
    random_vector,
    scatter,
    submatrix,
    within_rank,
)
from .fields import Fields
from .fingerprint import Fingerprint
from .layout import Layout
from .rows import FreeDofs, ReducedOperator
from .scaled import EXACT, ScaledOperator, row_errors


def reduced_operator_for(scaled: ScaledOperator, layout: Layout) -> ReducedOperator | None:
    """Return the copy for an MPET system, or None if a copy would not repay its cost."""
    by_field, transposable = _free_rows_by_field(layout), not scaled.has_dirichlet_columns
    # Without a solid, a solve takes too few products to repay the extraction of the triangle.
    if scaled.exactly_symmetric and scaled.displacement is not None:
        rows = FreeDofs([scaled.free_rows(), *by_field[1:]], layout, scaled.diagonal)
        return _Triangle(scaled.matrix, rows, scaled.triangle, scaled.row_factors, transposable)
    if scaled.many_fixed:
        return Submatrix(scaled.matrix, FreeDofs(by_field, layout, scaled.diagonal), transposable)
    return None


def reduced_coupled_operator(matrix: PETSc.Mat, fields: Fields, layout: Layout) -> ReducedOperator:
    """Return the copy for any coupled system, whose symmetry is tested with `layout.factors`."""
    comm, entries, free = mpi(matrix), diagonal(matrix), ~layout.fixed
    by_field, sizes = _free_rows_by_field(layout), layout.stiffness[layout.labels] ** -0.5
    probe = sizes * free * (1 + random_vector(comm, len(free), "symmetry") / 2)
    transposed = multiply(matrix, layout.factors * probe, transpose=True) / layout.factors
    transposable = not any_rank(comm, transposed[layout.fixed])
    terms = np.maximum(np.abs(entries) * sizes, 1 / np.abs(sizes * layout.factors))
    asymmetry = row_errors(comm, transposed, multiply(matrix, probe), terms, layout.labels, free)
    if any_rank(comm, asymmetry > EXACT):
        return Submatrix(matrix, FreeDofs(by_field, layout, entries), transposable)

    # The leading fields with two or three components are stored in blocks. A field's slice of a
    # short vector ends in one extra entry, so padding keeps the next field's nodes aligned.
    width, end = fields.members[0].rows.shape[1], 0
    for k, field in enumerate(fields.members):
        if not 1 < field.rows.shape[1] == width <= 3:
            break
        table = np.where(gather(free, field.rows), field.rows, -1)
        by_field[k] = np.append(table[(table >= 0).any(axis=1)], np.full(width - 1, -1))
        end += len(by_field[k]) + 1
    rows = FreeDofs(by_field, layout, entries)
    nodes = rows.order[:end].reshape(-1, min(width, 3))
    A = SymmetricBSR(within_rank(matrix), nodes, layout.factors)
    return _Triangle(matrix, rows, A, layout.factors, transposable)


def _free_rows_by_field(layout: Layout) -> list[NDArray]:
    return [np.flatnonzero(~layout.fixed & (layout.labels == k)) for k in range(len(layout.names))]


class Submatrix(ReducedOperator):
    """The free rows and columns as an AIJ matrix without stored zeros."""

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
    """The lower triangle of the symmetric matrix [A Bᵀ; B S] that the `factors` on the rows give.

    The caller supplies A, the block of the vector fields with which a short vector begins.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        rows: FreeDofs,
        A: SymmetricBSR,
        factors: NDArray,
        transposable: bool,
    ) -> None:
        super().__init__(rows, transposable)
        self._A, self._factors, self._split = A, factors, A.nodes * A.width
        self._inverses = take(1 / factors, rows.order) if (factors != 1).any() else None
        entries, (vectors, others) = within_rank(matrix), np.split(rows.order, [self._split])
        self._B = CouplingBSR(entries, others, vectors.reshape(-1, A.width), factors)
        self._S = SymmetricBSR(entries, others[:, None], factors)
        self._between = OffDiagonalBlock(matrix, rows.order, factors, self._scope)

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
    entries: NDArray,
) -> bool:
    """Refill the copy from a new matrix with the diagonal `entries`, and check it by a product.

    Return False if the copy differs from the matrix, whose pattern or symmetry must have changed.
    """
    copy.take_entries(matrix)
    rows, free = copy.rows, ~layout.fixed
    image = fingerprint.image
    if not copy.transposable:
        image = multiply(matrix, fingerprint.probe * free)
    found = rows.expand(copy.multiply(take(fingerprint.probe, rows.order), False))
    errors = row_errors(
        fingerprint.comm, found, image, entries * fingerprint.sizes, layout.labels, free
    )
    return not any_rank(fingerprint.comm, errors > EXACT)
