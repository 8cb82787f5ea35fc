"""Discontinuous pressures of degree 1 or more, and enriched Galerkin.

A penalty on jumps hides the smooth errors from BoomerAMG. They lie in the continuous functions of
degree 1, where the penalty vanishes and the block is a network block of the usual kind.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..._petsc import (
    Scope,
    diagonal_matrix,
    galerkin,
    kron_identity,
    multiply,
    random_vector,
    scale,
)
from ..._solvers import IDENTITY, InnerSolvers, Operator, subspace_correction
from ..._system import NetworkBlock

_SMOOTHER = {"ksp_type": "preonly", "pc_type": "sor"}


def subspace_solver(
    block: NetworkBlock,
    embeddings: list[PETSc.Mat],
    solver_for: Callable[[NetworkBlock], Operator],
    solvers: InnerSolvers,
) -> Operator:
    """Return sweeps over all networks at each node, around a solver on each subspace."""
    scope, count = solvers.scope, block.free.shape[1]
    matrix = block.whole()
    by_nodes = scope.own(matrix.convert("baij", PETSc.Mat())) if count > 1 else matrix
    parts = [(IDENTITY, solvers.inverse(solvers.make("discontinuous_", by_nodes, _SMOOTHER)))]
    for embedding in embeddings:
        basis = kron_identity(embedding, count)
        scale(basis, block.free.ravel())
        free = (
            multiply(basis, 1 + random_vector(block.comm, block.free.size) / 2, transpose=True) != 0
        )
        rows = np.where(free, np.arange(len(free)), -1).reshape(-1, count)
        with Scope() as temporary:
            selection = temporary.own(diagonal_matrix(block.comm, free))
            coarse = NetworkBlock(temporary.own(galerkin(matrix, basis)), selection, rows)
            coarse.symmetric = block.symmetric
            parts.append((solvers.operator(basis), solver_for(coarse)))
    return subspace_correction(parts, solvers.operator(matrix))
