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
    has_package,
    mpi,
    multiply,
    paired,
    random_vector,
    scale,
    squared,
)
from ..._solvers import InnerSolvers, Operator, scaling, shift
from ..._system import link_strengths, row_scales

# Each takes the root of what the rows' norms are off by. The diagonal has done most of that.
_RUIZ_STEPS = 8
# Skewness below this fraction of a row's terms costs no iteration.
_SKEW = 1e-6
# MUMPS's spare room for pivoting, in percent. It is tried with more when it runs out.
_ROOM = 35, 300, 3000


class Scaling:
    """Multiplies each field's equation in place, so that the matrix is symmetric if it can be."""

    def __init__(self, matrix: PETSc.Mat, labels: NDArray, count: int) -> None:
        table = _signed_norms(matrix, labels, count)
        self.factors = row_scales(table, solid=True)[0]
        self.groups = connected_components(link_strengths(table) > ROUNDING)[1]
        """Fields that act on each other have the same number."""
        scale(matrix, self.factors[labels])
        rows, self.sizes = _equilibrating(matrix)
        """The size of each unknown at which its energy is one."""
        probe = random_vector(mpi(matrix), len(labels))
        images = (
            rows * multiply(matrix, probe * self.sizes),
            self.sizes * multiply(matrix, probe * rows, True),
        )
        self.is_symmetric = not any_rank(mpi(matrix), np.abs(np.subtract(*images)) > _SKEW)


def factorization(
    matrix: PETSc.Mat, is_symmetric: bool, fraction: float, solvers: InnerSolvers
) -> Operator:
    """Equilibrate it in place. This `fraction` of the diagonal keeps the pivots from zero."""
    rows, columns = _equilibrating(matrix)
    scale(matrix, rows, columns)
    entries = diagonal(matrix)
    shift(matrix, fraction, of=np.where(entries, entries, 1), signs=entries)
    options: dict[str, object] = {"pc_type": "lu", "pc_factor_zeropivot": 0}
    if has_package("mumps"):
        kind = "cholesky" if is_symmetric else "lu"
        options = {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
    for room in _ROOM:
        ksp = (own := solvers.branch()).make(
            "monolithic_coarse_", matrix, options | {"mat_mumps_icntl_14": room}
        )
        if ksp.pc.getFailedReason() != PETSc.PC.FailedReason.FACTOR_OUTMEMORY or room == _ROOM[-1]:
            break
        own.destroy()
    solvers.adopt(own)
    return scaling(columns) @ own.inverse(ksp, is_symmetric) @ scaling(rows)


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
