"""Scaling the rows and the columns of a matrix to unit 2-norms, by Ruiz's iteration."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, diagonal, multiply, scale, squared

# Iterations of Ruiz's equilibration. Each halves the logarithm of a row's norm.
_RUIZ_STEPS = 8


def ruiz_factors(matrix: PETSc.Mat, is_symmetric: bool = False) -> tuple[NDArray, NDArray]:
    """Equilibrate a matrix in place, and return the factors on its rows and on its columns."""
    entries = np.abs(diagonal(matrix))
    rows = columns = np.where(entries > 0, entries, 1) ** -0.5
    with Scope() as scope:
        squares = scope.own(squared(matrix))

        def improved(own: NDArray, other: NDArray, transpose: bool) -> NDArray:
            norms = own**2 * multiply(squares, other**2, transpose)
            return own * np.where(norms > 0, norms, 1) ** -0.25

        for _ in range(_RUIZ_STEPS):
            new_rows = improved(rows, columns, False)
            rows, columns = new_rows, new_rows if is_symmetric else improved(columns, rows, True)
    scale(matrix, rows, columns)
    return rows, columns
