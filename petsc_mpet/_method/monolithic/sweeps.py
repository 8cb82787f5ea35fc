"""Symmetric Gauss–Seidel by nodes on some unknowns of a matrix, within each rank."""

from collections.abc import Callable
from functools import partial

from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import NodalBSR
from ..._petsc import (
    Scope,
    brought_here,
    mpi,
    numbering,
    restriction_matrix,
    sparse,
    submatrix,
    within_rank,
)
from ..._solvers import InnerSolvers, Operator, as_operator
from .nodes import Ordering


class Sweeps:
    """Call those unknowns' block A, and its blocks by node D."""

    def __init__(self, matrix: PETSc.Mat, ordering: Ordering, solvers: InnerSolvers) -> None:
        self._comm, size = mpi(matrix), matrix.getLocalSize()[0]
        with Scope() as scope:
            local, rows = brought_here(matrix, ordering.rows, scope)
            self._A = NodalBSR(within_rank(local), rows, ordering.sizes)
            between = solvers.operator(
                submatrix(local, rows.ravel(), rows.ravel(), only_between_ranks=True)
            )
        self._U = solvers.scope.own(restriction_matrix(self._comm, ordering.rows.ravel(), size))
        U = as_operator(self._U, solvers.scope)
        self._in_order = U
        self.part = U.T, _both_ways(self._A.sweep)
        """The basis and the solver, for a subspace correction."""
        self.product = U.T @ (_both_ways(self._A.multiply) + between) @ U
        """With A, in the matrix's own numbering."""

    def use_symmetry(self, factors: NDArray) -> None:
        """Keep one triangle, if these factors on the matrix's rows make A symmetric."""
        factors = self._in_order(factors)
        self._A.drop_upper_triangle(factors + (factors == 0))

    def inverted_diagonal(self, scope: Scope) -> PETSc.Mat:
        """Return D⁻¹ in the matrix's own numbering."""
        D = self._A.inverted_diagonal().tocoo()
        columns = numbering(self._comm, D.shape[:1])[D.col]
        return scope.own(
            scope.own(sparse(self._comm, D.shape, D.row, columns, D.data)).ptap(self._U)
        )


def _both_ways(apply: Callable[..., NDArray]) -> Operator:
    return Operator(apply, partial(apply, transpose=True))
