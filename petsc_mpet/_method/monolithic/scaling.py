"""Symmetrizing and equilibrating a coupled system.

The fields may have any physical units, and the user may have multiplied each field's equation by
any nonzero constant, including a negative one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from ..._petsc import ROUNDING, Scope, allreduce, diagonal, is_symmetric, mpi, paired, scale
from ..._solvers import Operator, ruiz_factors, scaling
from ..._system import link_strengths, row_scales


@dataclass(frozen=True)
class Equilibrated:
    """A matrix that has been scaled in place, with its scale factors.

    The scaled matrix is symmetric if possible, and its rows and columns have 2-norms of about one.
    """

    matrix: PETSc.Mat
    norms: NDArray
    """The Frobenius norm of the unscaled matrix block of each pair of fields."""
    factors: NDArray
    """The scale factor of each field's equation that makes the matrix symmetric."""
    groups: NDArray
    """Each field's connected component, in the graph that links fields f and g if both of the
    blocks (f, g) and (g, f) are nonzero."""
    row_scales: NDArray
    """The scale factor of each row: its field's entry of `factors` times Ruiz's scale factor."""
    column_scales: NDArray
    """The scale factor of each column, which is the unknown's value at an energy of about one."""
    is_symmetric: bool

    def unscaled(self, solver: Operator) -> Operator:
        """Turn a solver for the scaled matrix into a solver for the original matrix."""
        return scaling(self.column_scales) @ solver @ scaling(self.row_scales)


def equilibrate(matrix: PETSc.Mat, labels: NDArray, count: int, is_primal: NDArray) -> Equilibrated:
    """Scale a matrix in place. `labels` has the field of each row, out of `count` fields.

    `is_primal` marks the rows of vector fields and fluxes, which form the first block of a
    saddle-point matrix. The scaling keeps their diagonal entries of order one.
    """
    norms, table = _block_norms(matrix, labels, count)
    factors = row_scales(table, solid=True)[0]
    groups = connected_components(link_strengths(table) > ROUNDING)[1]
    scale(matrix, factors[labels])
    rows, sizes = ruiz_factors(matrix, is_primal)
    symmetric = is_symmetric(matrix, np.ones(len(labels), bool))
    rows = rows * factors[labels]
    return Equilibrated(matrix, norms, factors, groups, rows, sizes, symmetric)


def _block_norms(matrix: PETSc.Mat, labels: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Return the Frobenius norm of the block between each pair of fields, and a signed variant.

    In the signed variant, an entry aᵢⱼ counts only if aⱼᵢ is nonzero too. A block below the
    diagonal gets a negative sign if Σ aᵢⱼ aⱼᵢ over that block is negative, as for the block −Bᵀ
    opposite a block B. A diagonal block gets the sign of the majority of its diagonal entries.
    """
    comm = mpi(matrix)
    with Scope() as scope:
        parts = paired(matrix, scope.own(matrix.duplicate()), labels)
        squares, products, all_squares = allreduce(comm, sum(part.sums(count) for part in parts))
    signs = np.where(np.tril(products, -1) < 0, -1.0, 1.0)
    majority = allreduce(comm, np.bincount(labels, np.sign(diagonal(matrix)), count))
    np.fill_diagonal(signs, np.where(majority < 0, -1, 1))
    return np.sqrt(all_squares), signs * np.sqrt(squares)
