"""Scaling a system whose fields have any units, and whose equations have any signs and factors."""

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
    """A matrix that has been scaled in place, to be symmetric if possible and to have unit rows."""

    matrix: PETSc.Mat
    norms: NDArray
    """The Frobenius norm of the original block between each pair of fields."""
    factors: NDArray
    """The scale factor of each field's equation that makes the matrix symmetric."""
    groups: NDArray
    """A number for each field, which is equal for fields that act on each other both ways."""
    row_scales: NDArray
    """The factor on each row: its field's factor times the factor from Ruiz's method."""
    column_scales: NDArray
    """The factor on each column: the value of the unknown at which its energy is about one."""
    is_symmetric: bool

    def unscaled(self, solver: Operator) -> Operator:
        """Turn a solver for the scaled matrix into a solver for the original matrix."""
        return scaling(self.column_scales) @ solver @ scaling(self.row_scales)


def equilibrate(matrix: PETSc.Mat, labels: NDArray, count: int, is_primal: NDArray) -> Equilibrated:
    """Scale a matrix in place. `labels` has the field of each row, out of `count` fields.

    `is_primal` marks the rows of vector fields and fluxes, which keep a diagonal of order one.
    """
    table = _signed_norms(matrix, labels, count)
    factors = row_scales(table, solid=True)[0]
    groups = connected_components(link_strengths(table) > ROUNDING)[1]
    scale(matrix, factors[labels])
    rows, sizes = ruiz_factors(matrix, is_primal)
    symmetric = is_symmetric(matrix, np.ones(len(labels), bool))
    rows = rows * factors[labels]
    return Equilibrated(matrix, np.abs(table), factors, groups, rows, sizes, symmetric)


def _signed_norms(matrix: PETSc.Mat, labels: NDArray, count: int) -> NDArray:
    """Return the Frobenius norm of the block between each pair of fields, with a sign.

    A block below the diagonal counts as negative if it is opposed to the transpose of its partner.
    A diagonal block has the sign of most of its diagonal entries.
    """
    comm = mpi(matrix)
    with Scope() as scope:
        parts = paired(matrix, scope.own(matrix.duplicate()), labels)
        squares, products = allreduce(comm, sum(part.sums(count) for part in parts))
    signs = np.where(np.tril(products, -1) < 0, -1.0, 1.0)
    majority = allreduce(comm, np.bincount(labels, np.sign(diagonal(matrix)), count))
    np.fill_diagonal(signs, np.where(majority < 0, -1, 1))
    return signs * np.sqrt(squares)
