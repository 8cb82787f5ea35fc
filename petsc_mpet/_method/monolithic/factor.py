"""A factorization of a system whose fields have any units, and whose equations any scales."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from ..._petsc import (
    ROUNDING,
    Scope,
    allreduce,
    any_rank,
    diagonal,
    diagonal_matrix,
    has_failed,
    has_package,
    is_symmetric,
    mpi,
    multiply,
    paired,
    scale,
    squared,
)
from ..._solvers import InnerSolvers, Operator, scaling, shift
from ..._system import link_strengths, row_scales
from ..candidates import CHOLESKY, LU

# Each takes the root of what the rows' norms are off by. The diagonal has done most of that.
_RUIZ_STEPS = 8
# MUMPS's spare room for pivoting, in percent. It is tried with more when it fails.
_ROOM = 35, 300, 3000


class Factorization:
    """Scales the matrix in place: each equation so that it is symmetric, and then each row."""

    def __init__(self, matrix: PETSc.Mat, labels: NDArray, count: int) -> None:
        self._matrix, table = matrix, _signed_norms(matrix, labels, count)
        self.factors = row_scales(table, solid=True)[0]
        """That on each field's equation."""
        self.groups = connected_components(link_strengths(table) > ROUNDING)[1]
        """Fields that act on each other have the same number."""
        scale(matrix, self.factors[labels])
        rows, self.sizes = _equilibrating(matrix)
        """The size of each unknown at which its energy is one."""
        scale(matrix, rows, self.sizes)
        self._rows = rows * self.factors[labels]
        self.is_symmetric = is_symmetric(matrix, np.ones(len(labels), bool))

    def solver(self, fraction: float, solvers: InnerSolvers) -> Operator:
        """This `fraction` of the diagonal keeps a singular matrix from a zero pivot."""
        entries = diagonal(self._matrix)
        shift(self._matrix, fraction, of=np.where(entries, entries, 1), signs=entries)
        inverse = _factored(self._matrix, self.is_symmetric, solvers)
        return scaling(self.sizes) @ inverse @ scaling(self._rows)


def _factored(matrix: PETSc.Mat, symmetric: bool, solvers: InnerSolvers) -> Operator:
    options: dict[str, object] = {"pc_type": "lu", "pc_factor_zeropivot": 0}
    if has_package("mumps"):
        options = dict(CHOLESKY if symmetric else LU)
    for room in _ROOM:
        ksp = (own := solvers.branch()).make(
            "monolithic_coarse_", matrix, options | {"mat_mumps_icntl_14": room}
        )
        if not any_rank(mpi(ksp), has_failed(ksp.pc)) or room == _ROOM[-1]:
            break
        own.destroy()
    solvers.adopt(own)
    if not solvers.is_tuned:  # The factor is all that is needed, so the matrix can be freed.
        ksp.pc.setReusePreconditioner(True)
        ksp.setOperators(own.scope.own(diagonal_matrix(mpi(matrix), diagonal(matrix))))
    return own.inverse(ksp, symmetric)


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
