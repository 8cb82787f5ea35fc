"""The operator without the zeros that its assembly has stored.

A Dirichlet condition leaves its rows and columns in the matrix as zeros. On a folded brain, where
most nodes touch the skull, they are up to two thirds of all entries.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    Operator,
    Scope,
    diagonal,
    eliminate_zeros,
    index_set,
    mpi,
    read,
    sparse,
    submatrix,
    total,
    triplets,
    write,
)

# With fewer zeros than this, copying the matrix costs more than it saves.
_WORTHWHILE = 0.2
_SAMPLED_ROWS = 200


def without_zeros(matrix: PETSc.Mat, scope: Scope) -> PETSc.Mat:
    """Return a copy without stored zeros, or the matrix itself if it has few."""
    first, last = matrix.getOwnershipRange()
    sampled = np.random.default_rng(0).permutation(last - first)[:_SAMPLED_ROWS]
    values = np.concatenate([[], *(matrix.getRow(first + row)[1] for row in sampled)])
    zeros, entries = total(mpi(matrix), [(values == 0).sum(), len(values)])
    if zeros <= _WORTHWHILE * entries:
        return matrix
    with Scope() as temporary:
        copy = temporary.own(matrix.duplicate(copy=True))
        if not eliminate_zeros(copy):
            return scope.own(sparse(mpi(matrix), matrix.getLocalSize(), *triplets(matrix)))
        # Only a second copy gives the memory back.
        return scope.own(copy.duplicate(copy=True))


def for_products(matrix: PETSc.Mat, fixed: NDArray | None, scope: Scope) -> Operator:
    """Return a copy that multiplies as fast as can be. Give `fixed` rows if it is symmetric."""
    return (
        scope.own(matrix.duplicate(copy=True)) if fixed is None else _Triangle(matrix, fixed, scope)
    )


class _Triangle:
    """A symmetric matrix as its diagonal in the Dirichlet rows, and one triangle of the others."""

    def __init__(self, matrix: PETSc.Mat, fixed: NDArray, scope: Scope) -> None:
        self._diagonal, self._free = diagonal(matrix), np.flatnonzero(~fixed)
        with Scope() as temporary:
            rows = temporary.own(index_set(matrix, self._free))
            block = temporary.own(submatrix(matrix, rows, rows))
            block.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._triangle = scope.own(block.convert("sbaij", PETSc.Mat()))
        self._x, self._y = map(scope.own, self._triangle.createVecs())

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values = read(x)
        values.take(self._free, out=self._x.array_w, mode="clip")
        self._triangle.mult(self._x, self._y)
        result = self._diagonal * values
        result[self._free] = self._y.array_r
        write(result, y)

    multTranspose = mult
