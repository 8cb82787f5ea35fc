"""Solving with a singular matrix, such as that of a floating body or of a sealed fluid network.

`shift` makes the matrix definite, so that any solver accepts it. `projection` removes the null
space from that solver's input and output.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import SHIFT, add_to_diagonal, diagonal, without_null_space
from .operators import IDENTITY, Operator


def shift(
    matrix: PETSc.Mat,
    fraction: float = SHIFT,
    of: NDArray | None = None,
    signs: NDArray | float = 1,
) -> None:
    """Make a semidefinite matrix definite in place, by adding `fraction` times |diagonal| to it.

    If `of` is given, it replaces the diagonal in that product. An empty row gets a one on its
    diagonal. For an indefinite matrix, the shift is subtracted in rows whose `signs` are negative.
    """
    entries = diagonal(matrix)
    added = np.where(np.less(signs, 0), -fraction, fraction) * np.abs(entries if of is None else of)
    add_to_diagonal(matrix, np.where(entries + added != 0, added, 1))


def projection(null_space: PETSc.NullSpace, D: NDArray | float = 1) -> Operator:
    """Return D⁻¹ Π D, where Π removes the null space and D is a diagonal scaling of the rows.

    Without a null space the result is the identity. The projection is needed because a solver for a
    shifted matrix greatly amplifies any rounding error in the null space.
    """
    if not null_space:
        return IDENTITY
    return Operator(
        lambda x: without_null_space(null_space, x * D) / D,
        lambda x: without_null_space(null_space, x / D) * D,
    )
