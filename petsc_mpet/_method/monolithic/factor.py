"""A factorization of a system whose fields have any units, and whose equations any scales."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from ..._petsc import (
    ROUNDING,
    Scope,
    allreduce,
    diagonal,
    diagonal_matrix,
    has_package,
    is_symmetric,
    mpi,
    multiply,
    paired,
    scale,
    squared,
)
from ..._solvers import CHOLESKY, LU, InnerSolvers, Operator, scaling, shift
from ..._system import link_strengths, row_scales

# Iterations of Ruiz's equilibration. Each halves the logarithm of a row's norm.
_RUIZ_STEPS = 8


@dataclass(frozen=True)
class Equilibrated:
    """A matrix that has been scaled in place, to be symmetric if possible and then to unit rows."""

    matrix: PETSc.Mat
    factors: NDArray
    """The scale factor of each field's equation that makes the matrix symmetric."""
    groups: NDArray
    """A number for each field, which fields that act on each other share."""
    row_scales: NDArray
    sizes: NDArray
    """The scale of each column: the size of the unknown at which its energy is one."""
    is_symmetric: bool

    def inverse(self, fraction: float, solvers: InnerSolvers) -> Operator:
        """Return the solve with the original matrix, by a factorization.

        This `fraction` of the diagonal is added first, to keep a singular matrix from a zero pivot.
        """
        matrix, entries = self.matrix, diagonal(self.matrix)
        shift(matrix, fraction, of=np.where(entries, entries, 1), signs=entries)
        options: dict[str, object] = {"pc_type": "lu", "pc_factor_zeropivot": 0}
        if has_package("mumps"):
            options = dict(CHOLESKY if self.is_symmetric else LU)
        ksp = solvers.make("monolithic_coarse_", matrix, options)
        if not solvers.options.given:  # The factor is all that is needed, so the matrix can go.
            ksp.pc.setReusePreconditioner(True)
            ksp.setOperators(solvers.scope.own(diagonal_matrix(mpi(matrix), diagonal(matrix))))
        inverse = solvers.inverse(ksp, self.is_symmetric)
        return scaling(self.sizes) @ inverse @ scaling(self.row_scales)


def equilibrate(matrix: PETSc.Mat, labels: NDArray, count: int) -> Equilibrated:
    """Scale a matrix in place. `labels` has, for each row, which of `count` fields it is in."""
    table = _signed_norms(matrix, labels, count)
    factors = row_scales(table, solid=True)[0]
    groups = connected_components(link_strengths(table) > ROUNDING)[1]
    scale(matrix, factors[labels])
    rows, sizes = _equilibrating(matrix)
    scale(matrix, rows, sizes)
    symmetric = is_symmetric(matrix, np.ones(len(labels), bool))
    return Equilibrated(matrix, factors, groups, rows * factors[labels], sizes, symmetric)


def _signed_norms(matrix: PETSc.Mat, labels: NDArray, count: int) -> NDArray:
    """Return each block's norm, which is negative where it is opposed to its mirror image."""
    comm = mpi(matrix)
    with Scope() as scope:
        parts = paired(matrix, scope.own(matrix.duplicate()), labels)
        squares, products = allreduce(comm, sum(part.sums(count) for part in parts))
    signs = np.where(np.tril(products, -1) < 0, -1.0, 1.0)
    leaning = allreduce(comm, np.bincount(labels, np.sign(diagonal(matrix)), count))
    np.fill_diagonal(signs, np.where(leaning < 0, -1, 1))
    return signs * np.sqrt(squares)


def _equilibrating(matrix: PETSc.Mat) -> tuple[NDArray, NDArray]:
    """Return the factors that bring the rows and columns near unit norm, by Ruiz's method."""
    entries = np.abs(diagonal(matrix))
    rows = columns = np.where(entries > 0, entries, 1) ** -0.5
    with Scope() as scope:
        squares = scope.own(squared(matrix))
        for _ in range(_RUIZ_STEPS):
            norms = (
                rows**2 * multiply(squares, columns**2),
                columns**2 * multiply(squares, rows**2, True),
            )
            rows, columns = (
                x * np.where(y > 0, y, 1) ** -0.25
                for x, y in zip((rows, columns), norms, strict=True)
            )
    return rows, columns
