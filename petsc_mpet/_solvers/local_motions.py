"""A coarse space of local motions: each motion times each function of a partition of unity.

An interpolation that treats all components alike cannot reproduce a rotation. These products can,
wherever a part of the solid is free to turn.
"""

from copy import copy

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, block_in, matmul, mpi, repeated, sparse, triplets
from .composite import subspace_correction
from .inner import InnerSolvers
from .multigrid import TwoLevel
from .operators import IDENTITY, Operator, as_operator
from .options import Defaults
from .singular import shift

# With a function for so many nodes, the coarse factor costs little beside the cycle.
_NODES_TO_A_FUNCTION = 50
# The functions' tails, below this share of the largest at a node, only fill the coarse matrix.
_TAIL = 0.25


class LocalMotions:
    """A cycle between two corrections in that space. It serves as a PCPYTHON context."""

    def __init__(
        self,
        name: str,
        matrix: PETSc.Mat,
        motions: NDArray,
        options: Defaults,
        solvers: InnerSolvers,
        cycle: TwoLevel,
        interpolations: list[PETSc.Mat],
    ) -> None:
        """The `motions` are rows, and the `options` those of the solver in their space."""
        scope, count, self._cycle = solvers.scope, len(motions), cycle
        by_node = np.ascontiguousarray(motions.T).reshape(-1, matrix.getBlockSize(), count)
        with Scope() as temporary:
            functions = _partition_of_unity(interpolations, temporary)
            coarse = scope.own(block_in(matrix, temporary.own(_products(functions, by_node))))
            basis = _combination(by_node) @ solvers.operator(repeated(functions, count))
        shift(coarse)  # The products may depend on each other.
        solver = solvers.inverse(solvers.make(f"{name}motions_", coarse, options))
        A = scope.own(copy(matrix))  # It outlasts the caller's reference.
        parts = [(basis, solver), (IDENTITY, as_operator(A, scope, cycle.solve))]
        self._solve = subspace_correction(parts, as_operator(A, scope))

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self._solve(b.array_r)

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self._cycle.view(pc, viewer)
        viewer.printfASCII("between two corrections by local motions\n")


def _partition_of_unity(interpolations: list[PETSc.Mat], scope: Scope) -> PETSc.Mat:
    """Return the functions of a small level as columns, from interpolations that begin finest."""
    functions, *others = interpolations
    for interpolation in others:
        nodes, count = functions.getSize()
        if nodes >= _NODES_TO_A_FUNCTION * count:
            break
        functions = scope.own(matmul(functions, interpolation))
    return scope.own(_without_tails(functions))


def _without_tails(functions: PETSc.Mat) -> PETSc.Mat:
    """Lower all functions, which keeps them continuous, and scale them back to their sum."""
    shape, (rows, columns, values) = functions.getLocalSize(), triplets(functions)
    np.maximum.at(largest := np.zeros(shape[0]), rows, values)
    lowered = (values - _TAIL * largest[rows]).clip(0)
    before, after = (np.bincount(rows, x)[rows] for x in (values, lowered))
    return sparse(
        mpi(functions), shape, rows, columns, lowered * before / np.where(after, after, 1)
    )


def _products(functions: PETSc.Mat, motions: NDArray) -> PETSc.Mat:
    """Return them as columns, from the `motions` by node and component."""
    nodes, width, count = motions.shape
    rows, columns, weights = (x[:, None] for x in triplets(functions))
    components, kinds = np.divmod(np.arange(width * count), count)
    shape = width * nodes, count * functions.getLocalSize()[1]
    entries = weights * motions[rows, components, kinds]
    return sparse(
        mpi(functions), shape, width * rows + components, count * columns + kinds, entries
    )


def _combination(motions: NDArray) -> Operator:
    """Return the map to a displacement from the weight of each motion at each node."""
    nodes, width, count = motions.shape
    return Operator(
        lambda x: np.einsum("nck,nk->nc", motions, x.reshape(nodes, count)).ravel(),
        lambda x: np.einsum("nck,nc->nk", motions, x.reshape(nodes, width)).ravel(),
    )
