"""Sweeps on the vector fields u, round a stabilised system of degree 1.

Write the operator as [A G; B C], let P interpolate degree 1, and let D be A's blocks by node. As
A⁻¹ ≈ D⁻¹ + P (PᵀAP)⁻¹ Pᵀ, the coarse system

    [ PᵀAP     PᵀG     ]
    [  BP    C − BD⁻¹G ]

has nearly the true Schur complement, whatever that is made of: an interface's term in H^(−1/2),
added mass, or lubrication in a gap. BD⁻¹G needs the vertices' unknowns too, and its whole stencil.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import NodalBSR
from ..._petsc import (
    Scope,
    add,
    brought_here,
    entries_within_rank,
    kron_identity,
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
    """The coarse unknowns are those of degree 1, and then p."""

    def __init__(
        self, matrix: PETSc.Mat, ordering: Ordering, R: PETSc.Mat, solvers: InnerSolvers
    ) -> None:
        """R is the prolongation diag(P, I), from the coarse unknowns to the matrix's."""
        own, comm, count = solvers.scope.own, mpi(matrix), ordering.vectors.size
        with Scope() as scope:
            galerkin, coarse = scope.own(matrix.ptap(R)), np.arange(R.getLocalSize()[1])
            self.coarse_system = own(submatrix(galerkin, coarse, coarse))
        with Scope() as scope:
            local, rows = brought_here(matrix, ordering.rows, scope)
            u, p = np.split(rows, [count])
            self._A = NodalBSR(
                entries_within_rank(local), u.reshape(ordering.vectors.shape), ordering.sizes
            )
            # Among the coarse unknowns, p comes last.
            padded = np.append(np.full(len(coarse) - len(p), -1), p)
            B, G = own(submatrix(local, padded, u)), own(submatrix(local, u, padded))
            between, C = (
                own(submatrix(local, u, u, within_rank=False)),
                own(submatrix(local, padded, padded)),
            )
        with Scope() as scope:
            D = self._A.inverted_diagonal().tocoo()
            D = scope.own(sparse(comm, D.shape, D.row, numbering(comm, u.shape)[D.col], D.data))
            add(self.coarse_system, scope.own(B.matMult(scope.own(D.matMult(G)))), -1)

        size = matrix.getLocalSize()[0]
        on_p = np.append(
            np.full(len(coarse) - len(p), -1), ordering.others - matrix.getOwnershipRange()[0]
        )
        self._U = U = solvers.operator(restriction_matrix(comm, ordering.vectors.ravel(), size))
        V, self._R = restriction(on_p, size), as_operator(R, solvers.scope)
        B, G, C, between = (as_operator(x, solvers.scope) for x in (B, G, C, between))
        A = _both_ways(self._A.multiply) + between
        self._K = U.T @ (A @ U + G @ V) + V.T @ (B @ U + C @ V)

    def operator(self, coarse: Operator) -> Operator:
        return subspace_correction(
            [(self._U.T, _both_ways(self._A.sweep)), (self._R, coarse)], self._K
        )


def _both_ways(apply: Callable[..., NDArray]) -> Operator:
    return Operator(apply, partial(apply, transpose=True))


def prolongation(
    matrix: PETSc.Mat, spaces: list[VectorSpace], free: NDArray, others: NDArray
) -> PETSc.Mat:
    """Return diag(P, I), without the coarse functions that break a Dirichlet condition."""
    comm = mpi(matrix)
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
            entries.append(
                (space.rows.ravel()[i], j, values * (j >= 0) * free[space.rows.ravel()[i]])
            )
    shape = len(free), sum(counts) + len(others)
    return sparse(comm, shape, *map(np.concatenate, zip(*entries, strict=True)))
