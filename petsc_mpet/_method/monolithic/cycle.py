"""Sweeps on the vector fields u, round a stabilised system of degree 1.

Write the operator as [A G; B C], let P interpolate degree 1, and let D be A's blocks by node. As
A⁻¹ ≈ D⁻¹ + P (PᵀAP)⁻¹ Pᵀ, the coarse system

    [ PᵀAP     PᵀG     ]
    [  BP    C − BD⁻¹G ]

has nearly the true Schur complement, whatever that is made of: an interface's term in H^(−1/2),
added mass, or lubrication in a gap. BD⁻¹G needs the vertices' unknowns too, and its whole stencil.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import NodalSweeps
from ..._petsc import (
    Scope,
    add,
    entries_within_rank,
    kron_identity,
    matmul,
    mpi,
    numbering,
    restriction_matrix,
    scatter,
    sparse,
    submatrix,
    triplets,
    values_at,
)
from ..._solvers import InnerSolvers, Operator, as_operator, restriction, subspace_correction
from ..._system import VectorSpace
from ..elasticity import free_coarse_functions
from .nodes import Ordering


class Cycle:
    """Its unknowns are in the `Ordering`. The coarse ones are those of degree 1, and then p."""

    def __init__(self, K: PETSc.Mat, sizes: NDArray, R: PETSc.Mat) -> None:
        """R is the prolongation diag(P, I)."""
        self._K, self._R, self._sweeps = K, R, NodalSweeps(entries_within_rank(K), sizes)

    def coarse_system(self) -> PETSc.Mat:
        K, comm, count = self._K, mpi(self._K), self._sweeps.size
        size, coarse = self._R.getLocalSize()
        u, p = (
            np.arange(count),
            np.append(np.full(coarse - size + count, -1), np.arange(count, size)),
        )
        D = self._sweeps.inverted_diagonal().tocoo()
        with Scope() as scope:
            result = scope.own(K.ptap(self._R)).duplicate(copy=True)
        with Scope() as scope:
            D = scope.own(sparse(comm, D.shape, D.row, numbering(comm, u.shape)[D.col], D.data))
            DG = scope.own(D.matMult(scope.own(submatrix(K, u, p))))
            add(result, scope.own(scope.own(submatrix(K, p, u)).matMult(DG)), -1)
        return result

    def operator(self, coarse: Operator, solvers: InnerSolvers) -> Operator:
        sweeps, size = self._sweeps, self._K.getLocalSize()[0]
        smoother = Operator(sweeps.apply, partial(sweeps.apply, transpose=True))
        K, R = (as_operator(x, solvers.scope) for x in (self._K, self._R))
        return subspace_correction(
            [(restriction(np.arange(sweeps.size), size).T, smoother), (R, coarse)], K
        )


def prolongation(
    matrix: PETSc.Mat, spaces: list[VectorSpace], free: NDArray, ordering: Ordering
) -> PETSc.Mat:
    """Return diag(P, I), without the coarse functions that break a Dirichlet condition."""
    comm, start = mpi(matrix), matrix.getOwnershipRange()[0]
    others = ordering.rows[ordering.sizes.sum() :] - start
    kept = [free_coarse_functions(x.prolongation, free[x.rows.ravel()]) for x in spaces]
    counts = [int(x.sum()) for x in kept]
    *numbers, last = np.split(numbering(comm, (sum(counts) + len(others),)), np.cumsum(counts))
    entries = [(others, last, np.ones(len(others)))]
    with Scope() as scope:
        for space, is_kept, own in zip(spaces, kept, numbers, strict=True):
            i, j, values = triplets(scope.own(kron_identity(*space.prolongation)))
            j = (
                values_at(comm, scatter(1 + own, np.flatnonzero(is_kept), len(is_kept)), j).astype(
                    int
                )
                - 1
            )
            entries.append((space.rows.ravel()[i], j, values * (j >= 0)))
        shape = len(free), sum(counts) + len(others)
        whole = scope.own(sparse(comm, shape, *map(np.concatenate, zip(*entries, strict=True))))
        return matmul(scope.own(restriction_matrix(comm, ordering.rows, len(free))), whole)
