"""Discontinuous pressures of degree 1 or more, and enriched Galerkin.

A penalty on jumps hides the smooth errors from BoomerAMG. They lie in the continuous functions of
degree 1, where the penalty vanishes and the block is a network block of the usual kind.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._petsc import (
    InnerSolvers,
    OnSubspace,
    Scope,
    Solver,
    diagonal_matrix,
    galerkin,
    kron_identity,
    multiply,
    random_vector,
    scale,
)
from .._system import NetworkBlock

_SMOOTHER = {"ksp_type": "preonly", "pc_type": "sor"}


class SubspaceCycle:
    """Corrections from several solvers in turn and back, each on the residual that is left."""

    def __init__(self, matrix: PETSc.Mat, solvers: list[Solver], scope: Scope) -> None:
        self._matrix, self._solvers = matrix, solvers + solvers[-2::-1]
        self._residual, self._correction = map(scope.own, matrix.createVecs())

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solvers[0].solve(b, x)
        for solver in self._solvers[1:]:
            self._matrix.mult(x, self._residual)
            self._residual.aypx(-1, b)
            solver.solve(self._residual, self._correction)
            x.axpy(1, self._correction)


def subspace_solver(
    block: NetworkBlock,
    embeddings: list[PETSc.Mat],
    solver_for: Callable[[NetworkBlock], Solver],
    solvers: InnerSolvers,
) -> Solver:
    """Return sweeps over all networks at each node, around a solver on each subspace."""
    scope, count = solvers.scope, block.free.shape[1]
    matrix = scope.own(block.whole())
    by_nodes = scope.own(matrix.convert("baij", PETSc.Mat())) if count > 1 else matrix
    parts: list[Solver] = [solvers.make("discontinuous_", by_nodes, _SMOOTHER)]
    for embedding in embeddings:
        basis = scope.own(kron_identity(embedding, count))
        scale(basis, block.free.ravel())
        free = (
            multiply(basis, 1 + random_vector(block.comm, block.free.size) / 2, transpose=True) != 0
        )
        rows = np.where(free, np.arange(len(free)), -1).reshape(-1, count)
        with Scope() as temporary:
            selection = temporary.own(diagonal_matrix(block.comm, free))
            coarse = NetworkBlock(temporary.own(galerkin(matrix, basis)), selection, rows)
            coarse.symmetric = block.symmetric
            parts.append(OnSubspace(basis, solver_for(coarse), scope))
    return SubspaceCycle(matrix, parts, scope)
