"""Sweeps on the vector fields u, round a stabilised system of degree 1.

Write the operator as [A G; B C], let P interpolate degree 1, and let D be A's blocks by node. As
A⁻¹ ≈ D⁻¹ + P (PᵀAP)⁻¹ Pᵀ, the coarse system

    [ PᵀAP     PᵀG     ]
    [  BP    C − BD⁻¹G ]

has nearly the true Schur complement, whatever that is made of: an interface's term in H^(−1/2),
added mass, or lubrication in a gap. BD⁻¹G needs the vertices' unknowns too, and its whole stencil.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    SHIFT,
    Scope,
    add,
    allreduce,
    kron_identity,
    mpi,
    numbering,
    projected,
    random_vector,
    scatter,
    sparse,
    submatrix,
    triplets,
    values_at,
)
from ..._solvers import (
    InnerSolvers,
    Operator,
    accounting,
    as_operator,
    restriction,
    scaling,
    subspace_correction,
    timed,
)
from ..._system import VectorSpace
from ..elasticity import free_coarse_functions
from .nodes import find_nodes, order_by_nodes
from .sweeps import Sweeps


class Cycle:
    """The coarse unknowns are those of degree 1, and then p."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        spaces: list[VectorSpace],
        free: NDArray,
        R: PETSc.Mat,
        solvers: InnerSolvers,
    ) -> None:
        """R is the prolongation diag(P, I)."""
        self._comm, coarse = mpi(matrix), np.arange(R.getLocalSize()[1])
        self._for_gradient = solvers.scope.own(Scope())
        node = np.where(free, find_nodes(matrix, spaces), -1)
        width = next(k for k in (3, 2, 1) if not any(x.rows.shape[1] % k for x in spaces))
        blocks = np.concatenate([x.rows.reshape(-1, width) for x in spaces])
        with accounting("vector fields", "Gauss-Seidel by nodes", solvers) as self._record:
            self._sweeps = Sweeps(matrix, order_by_nodes(matrix, node, blocks), solvers)

        # Here u has the matrix's numbering and p the coarse one, so that BD⁻¹G is in its place.
        u, p = np.where(node < 0, -1, np.arange(len(node))), np.flatnonzero(free & (node < 0))
        p = np.append(np.full(len(coarse) - len(p), -1), p)
        B, G = submatrix(matrix, p, u), self._for_gradient.own(submatrix(matrix, u, p))
        V = restriction(p, len(free))
        self._B, self._G = V.T @ solvers.operator(B), as_operator(G, self._for_gradient) @ V
        self._R = as_operator(R, solvers.scope)
        with Scope() as scope:
            galerkin = scope.own(projected(matrix, R))
            DG = scope.own(self._sweeps.inverted_diagonal(scope).matMult(G))
            add(galerkin, scope.own(B.matMult(DG)), -1)
            self.coarse_system = submatrix(galerkin, coarse, coarse)

    def use_symmetry(self, factors: NDArray) -> None:
        """Keep one triangle, as far as these factors on the rows make the matrix symmetric."""
        self._sweeps.use_symmetry(factors)
        mirrored = scaling(1 / factors) @ self._B.T @ scaling(factors)
        probe = random_vector(self._comm, len(factors))
        image = factors * self._G(probe)
        error = factors * mirrored(probe) - image
        if allreduce(self._comm, error @ error - SHIFT**2 * image @ image) <= 0:
            self._G = mirrored
            self._for_gradient.destroy()

    def operator(self, coarse: Operator) -> Operator:
        # C is not needed: p is zero before the coarse solve, and its residual is not used after.
        K = self._sweeps.product + self._G + self._B
        basis, sweep = self._sweeps.part
        return subspace_correction([(basis, timed(sweep, self._record)), (self._R, coarse)], K)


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
