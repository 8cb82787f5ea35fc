"""Solving with a block that is singular, as a floating body's or a sealed network's is."""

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
    """Make a semidefinite matrix definite, by a fraction of its diagonal or `of` other values.

    An empty row gets a one. An indefinite matrix gives the `signs` of its diagonal.
    """
    entries = diagonal(matrix)
    added = np.where(np.less(signs, 0), -fraction, fraction) * np.abs(entries if of is None else of)
    add_to_diagonal(matrix, np.where(entries + added != 0, added, 1))


def projection(null_space: PETSc.NullSpace, D: NDArray | float = 1) -> Operator:
    """Return D⁻¹ Π D, where Π removes the null space, if there is one.

    A shifted solver would blow up what rounding leaves of that space.
    """
    if not null_space:
        return IDENTITY
    return Operator(
        lambda x: without_null_space(null_space, x * D) / D,
        lambda x: without_null_space(null_space, x / D) * D,
    )
