"""The choice of the smoother on a system that has vector fields of degree 2 or more.

Gauss–Seidel on those fields is the cheapest smoother. It fails under strong anisotropy, as on flat
cells, or where a penalty term couples the vector fields to a flux. An incomplete factorization of
the whole matrix is then the smoother instead.

The set-up builds the candidate cycles in `VECTOR_FIELD_CANDIDATES` in turn, and tests each as a
preconditioner for GMRES. It keeps the first that reduces a random error to 1% within the
candidate's limit on iterations, or else the one that needs the fewest iterations.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import Dropping
from ..._petsc import Scope, mpi, numbering, submatrix
from ..._solvers import (
    DENSE,
    MEDIUM,
    BlockSolver,
    Candidate,
    Convergence,
    InnerSolvers,
    Operator,
    as_operator,
    coupled_smoother,
    estimate_convergence,
    restriction,
    scaling,
)
from ..._system import Layout
from .coarse import SINGLE_THRESHOLD
from .cycle import gauss_seidel_cycle
from .degree_1 import Splitting
from .modes import RowDescription
from .null_space import possible_null_vectors


@dataclass(frozen=True)
class FineSystem:
    """The original system, with the solver for its degree-1 system."""

    matrix: PETSc.Mat
    product: Operator
    """The fastest available product with the matrix."""
    layout: Layout
    is_symmetric: bool
    """Whether the matrix is symmetric once its rows are multiplied by `layout.factors`."""
    split: Splitting
    coarse: Operator
    rows: RowDescription
    unit_values: NDArray
    """The natural scale of each unknown, at which its energy is about one, or zero in a Dirichlet
    row. The random error in `trial` has entries of these magnitudes."""
    null_vectors: NDArray
    """A basis of the null space, as rows."""
    multipliers: int
    """The number of global multipliers that were eliminated from the original matrix."""

    name = "vector fields"

    @property
    def size(self) -> int:
        return self.matrix.getSize()[0]

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        preconditioned, comm = solver.operator @ self.product, mpi(self.matrix)
        sizes = self.unit_values
        loads = 1 / np.where(sizes > 0, sizes * self.layout.factors, np.inf)
        null = possible_null_vectors(
            self.null_vectors, self.multipliers, solver.operator, loads, comm
        )
        return estimate_convergence(preconditioned, sizes, comm, null, max_steps)


def _gauss_seidel(block: FineSystem, solvers: InnerSolvers) -> BlockSolver:
    system = block.matrix, block.split, block.layout.factors, block.is_symmetric
    return BlockSolver(gauss_seidel_cycle(*system, block.coarse, solvers.scope))


def _incomplete(dropping: Dropping, block: FineSystem, solvers: InnerSolvers) -> BlockSolver:
    scope, layout = solvers.scope, block.layout
    free, numbers = np.flatnonzero(~layout.fixed), numbering(mpi(block.matrix), layout.fixed.shape)
    with Scope() as temporary:
        whole = temporary.own(submatrix(block.matrix, free, free))
        scaled = block.rows.equilibrate(whole, numbers[free])
        matrix, unknowns, moving = block.rows.distribute(scaled, numbers[free], temporary, scope)
        smoother = coupled_smoother(matrix, unknowns, dropping, scaled.is_symmetric, scope)
    V, R = (
        restriction(free, len(numbers)),
        as_operator(scope.own(block.split.prolongation.copy()), scope),
    )
    unscaling = scaling(1 / scaled.column_scales), scaling(1 / scaled.row_scales)
    correction = moving @ unscaling[0] @ V @ R @ block.coarse @ R.T @ V.T @ unscaling[1] @ moving.T
    return BlockSolver(V.T @ scaled.unscaled(moving.T @ smoother.around(correction) @ moving) @ V)


VECTOR_FIELD_CANDIDATES = [
    Candidate("Gauss-Seidel by nodes", 10, _gauss_seidel),
    Candidate("incomplete factor of the whole system", 10, partial(_incomplete, SINGLE_THRESHOLD)),
    Candidate("medium incomplete factor of the whole system", 8, partial(_incomplete, MEDIUM)),
    Candidate("dense incomplete factor of the whole system", 12, partial(_incomplete, DENSE)),
]
