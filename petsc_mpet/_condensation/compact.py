"""The operator without the zeros that its assembly has stored.

A Dirichlet condition leaves its rows and columns in the matrix as zeros. On a folded brain, where
most nodes touch the skull, they are up to two thirds of all entries.
"""

import numpy as np
from petsc4py import PETSc

from .._petsc import Scope, eliminate_zeros, mpi, sparse, total, triplets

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


def for_products(matrix: PETSc.Mat, symmetric: bool, scope: Scope) -> PETSc.Mat:
    """Return a copy that multiplies as fast as can be: one triangle, if that is enough."""
    if not symmetric:
        return scope.own(matrix.duplicate(copy=True))
    matrix.setBlockSize(1)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return scope.own(matrix.convert("sbaij", PETSc.Mat()))
