"""The operator on its free rows alone, for faster products.

A Dirichlet condition leaves its rows and columns in the matrix as zeros. On a folded brain, where
most nodes touch the skull, they are half of all rows and two thirds of all entries.
"""

import numpy as np
from numpy.typing import NDArray

from .._kernels import take
from .._petsc import Scope, scatter, submatrix
from .layout import Layout
from .rows import FreeDofs, ReducedOperator
from .scaled import ScaledOperator


def reduced_operator_for(
    blocks: ScaledOperator, layout: Layout, scope: Scope
) -> ReducedOperator | None:
    """Return one triangle where that will do, else a copy if it is much smaller, else nothing."""
    labels, free = layout.labels, ~blocks.fixed
    by_field = [np.flatnonzero(free & (labels == f)) for f in range(len(layout.names))]
    # Without a solid, a solve takes too few products to pay for the triangle.
    if blocks.exactly_symmetric and blocks.displacement is not None:
        rows = FreeDofs([blocks.free_rows(), *by_field[1:]], layout, blocks.diagonal)
        symmetric, factors = blocks.triangles(rows.order, scope), blocks.row_factors
        inverses = take(1 / factors, rows.order) if (factors != 1).any() else None

        def product(values: NDArray, transpose: bool) -> NDArray:
            if inverses is None:
                return symmetric.multiply(values)
            if transpose:
                return symmetric.multiply(values * inverses)
            return symmetric.multiply(values) * inverses

    elif blocks.many_fixed:
        rows = FreeDofs(by_field, layout, blocks.diagonal)
        places = np.flatnonzero(rows.order >= 0)
        copy = scope.own(submatrix(blocks.matrix, rows.order[places], rows.order[places]))
        x, y = map(scope.own, copy.createVecs())

        def product(values: NDArray, transpose: bool) -> NDArray:
            x.array_w[:] = values[places]
            (copy.multTranspose if transpose else copy.mult)(x, y)
            return scatter(y.array_r, places, len(values))

    else:
        return None
    return ReducedOperator(rows, product, not blocks.has_dirichlet_columns)
