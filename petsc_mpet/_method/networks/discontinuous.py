"""The solver for network pressures that are discontinuous of degree 1 or more, or enriched.

The interior penalty on jumps dominates the matrix, so BoomerAMG cannot identify the smooth errors.
Those errors lie in the continuous functions of degree 1, on which the penalty vanishes. The solver
is therefore a two-level method: Gauss–Seidel on the whole space, and a correction in that subspace.
There the matrix is an ordinary *network block*, a reaction–diffusion system for the pressures of
all fluid networks. An enriched Galerkin space has the piecewise constants as a second subspace.
"""

from collections.abc import Callable

from petsc4py import PETSc

from ..._petsc import (
    Scope,
    diagonal_matrix,
    galerkin,
    kron_identity,
    masked_rows,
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
    """Return a symmetric cycle of Gauss–Seidel sweeps and a correction in each subspace.

    The sweeps relax all networks at a node together. `embeddings` map each scalar subspace into one
    network's space, and `solver_for` builds the solver for the block in a subspace.
    """
    scope, count = solvers.scope, block.free.shape[1]
    matrix = block.whole()
    by_nodes = scope.own(matrix.convert("baij", PETSc.Mat())) if count > 1 else matrix
    parts = [(IDENTITY, solvers.inverse(solvers.make("discontinuous_", by_nodes, _SMOOTHER)))]
    for embedding in embeddings:
        basis = kron_identity(embedding, count)
        scale(basis, block.free.ravel())
        positive = 1 + random_vector(block.comm, block.free.size, "free coarse functions") / 2
        free = multiply(basis, positive, transpose=True) != 0
        rows = masked_rows(free).reshape(-1, count)
        with Scope() as temporary:
            selection = temporary.own(diagonal_matrix(block.comm, free))
            coarse = NetworkBlock(temporary.own(galerkin(matrix, basis)), selection, rows)
            coarse.symmetric = block.symmetric
            parts.append((solvers.operator(basis), solver_for(coarse)))
    return subspace_correction(parts, solvers.operator(matrix))
