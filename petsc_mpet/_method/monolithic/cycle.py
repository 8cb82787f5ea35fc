"""The two-level cycle that smooths the vector fields by Gauss–Seidel sweeps.

Write the matrix as [A G; B C], where A is the block of the vector fields u of degree 2 or more, and
p holds all other unknowns. The coarse system (see `degree_1.py`) has u in degree 1 and all of p.

1. Take forward sweeps on A, relaxing all unknowns at a node together. They also give the residual.
2. Solve the coarse system for the residual. This corrects u, and gives p.
3. Take backward sweeps on A, with Gp moved to the right-hand side.

C is never needed, because p is zero before step 2 and is final after it. Under MPI each rank sweeps
over its own nodes, with the other ranks' values from the previous sweep.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import NodalGaussSeidel
from ..._petsc import Scope, matmul, mpi, scale, scatter, submatrix, values_at
from ..._solvers import Operator, as_operator, in_blocks, restriction, scaling
from .degree_1 import Splitting

# The sweeps before the coarse correction, and again after it.
_SWEEPS = 2


class _Sweeps:
    """Gauss–Seidel on diag(`factors`) A. Vectors are in the order of `split.ordering`."""

    def __init__(
        self, split: Splitting, factors: NDArray, is_symmetric: bool, scope: Scope
    ) -> None:
        within, rows, between = split.A
        by_row = scatter(factors, rows.ravel(), sum(within.heights))
        nodes = rows, split.ordering.sizes, split.nodal_inverse
        self._A = NodalGaussSeidel(within, *nodes, by_row, is_symmetric)
        self._between: Operator | None = None
        if between is not None:
            scale(scaled := scope.own(between.copy()), factors)
            self._between = as_operator(scaled, scope)

    def forward(self, b: NDArray, transpose: bool) -> tuple[NDArray, NDArray]:
        """Return the iterate after the sweeps from zero, and its residual."""
        x, r = np.zeros(len(b)), np.empty(len(b))
        for k in range(_SWEEPS):
            self._A.forward(r if k else b, step := np.empty(len(b)), r, transpose)
            x += step
            self._subtract_other_ranks(step, r, transpose)
        return x, r

    def backward(self, b: NDArray, x: NDArray, transpose: bool) -> NDArray:
        """Improve the iterate x in place, and return it."""
        r = np.zeros(len(b))
        for _ in range(_SWEEPS):
            self._subtract_other_ranks(x, r, transpose)
            self._A.backward(b, x, r, transpose)
        return x

    def _subtract_other_ranks(self, x: NDArray, r: NDArray, transpose: bool) -> None:
        if self._between:
            r -= (self._between.T if transpose else self._between)(x)


def gauss_seidel_cycle(
    matrix: PETSc.Mat,
    split: Splitting,
    factors: NDArray,
    is_symmetric: bool,
    coarse: Operator,
    scope: Scope,
) -> Operator:
    """Return the two-level cycle. `coarse` is the solver for the degree-1 system.

    `factors` has a scale factor for each row of the matrix. If `is_symmetric`, the scaled matrix is
    symmetric. Only one triangle of A is then stored, and G is applied as Bᵀ.
    """
    rows, width = split.ordering.rows.ravel(), split.ordering.rows.shape[1]
    on_u = np.where(rows >= 0, values_at(mpi(matrix), factors, rows.clip(0)), 1)
    V = restriction(split.p, len(factors))
    on_p = np.where(split.p >= 0, V(factors), 1)
    ordering = scope.own(split.in_node_order(matrix))
    U = as_operator(ordering, scope)
    with Scope() as temporary:
        own = temporary.own
        back = own(ordering.transpose(PETSc.Mat()))
        Pt = own(matmul(ordering, split.prolongation)).transpose(PETSc.Mat())
        P = as_operator(scope.own(Pt), scope).T

        def coupling(
            block: PETSc.Mat, row_factors: NDArray, column_factors: NDArray | None
        ) -> Operator:
            scale(ordered := own(matmul(block, back)), row_factors, column_factors)
            return in_blocks(ordered, width, scope)

        B = Gt = coupling(own(submatrix(matrix, split.p, split.u)), on_p, None)
        if not is_symmetric:
            G = own(submatrix(matrix, split.u, split.p))
            Gt = coupling(own(G.transpose(PETSc.Mat())), np.ones(len(on_p)), on_u)
    sweeps = _Sweeps(split, on_u, is_symmetric, scope)

    def apply(transpose: bool, B: Operator, G: Operator, solver: Operator, b: NDArray) -> NDArray:
        load = U(b)
        u, residual = sweeps.forward(load, transpose)
        correction = solver(P.T(residual) + V(b) - B(u))
        u = sweeps.backward(load - G(correction), u + P(correction), transpose)
        return U.T(u) + V.T(correction)

    # The cycle works with the scaled equations, and the coarse solver with the original ones.
    coarse_factors = values_at(mpi(matrix), factors, split.origins)
    solver = coarse @ scaling(1 / coarse_factors)
    forward, backward = (
        partial(apply, False, B, Gt.T, solver),
        partial(apply, True, Gt, B.T, solver.T),
    )
    return Operator(forward, backward) @ scaling(factors)
