"""Scaling the rows and the columns of a matrix to unit 2-norms, by Ruiz's iteration.

For a saddle-point matrix [A G; B C] with a small C, many scalings give unit norms, and some of them
make the diagonal of A negligible. The iteration therefore starts from the scaling that gives a unit
diagonal to A and to an estimate of the Schur complement. The rows of A are called *primal*.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, diagonal, multiply, scale, squared

# Iterations of Ruiz's equilibration. Each halves the logarithm of a row's norm.
_RUIZ_STEPS = 8


def ruiz_factors(
    matrix: PETSc.Mat, is_primal: NDArray, is_symmetric: bool = False
) -> tuple[NDArray, NDArray]:
    """Equilibrate a matrix in place, and return the scale factors of its rows and its columns."""
    entries = np.abs(diagonal(matrix))
    with Scope() as scope:
        squares = scope.own(squared(matrix))
        inverses = is_primal / np.where(entries > 0, entries, np.inf)
        by_row, by_column = (multiply(squares, inverses, transpose) for transpose in (False, True))
        entries += np.sqrt(by_row) * np.sqrt(by_column) * (inverses == 0)
        rows = columns = np.where(entries > 0, entries, 1) ** -0.5

        def improved(own: NDArray, other: NDArray, transpose: bool) -> NDArray:
            norms = own**2 * multiply(squares, other**2, transpose)
            return own * np.where(norms > 0, norms, 1) ** -0.25

        for _ in range(_RUIZ_STEPS):
            new_rows = improved(rows, columns, False)
            rows, columns = new_rows, new_rows if is_symmetric else improved(columns, rows, True)
    scale(matrix, rows, columns)
    return rows, columns
