"""A coarse space of local motions: each motion times each function of a partition of unity.

An interpolation that treats all components alike cannot reproduce a rotation. These products can,
wherever a part of the solid is free to turn.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, block_in, matmul, mpi, repeated, sparse, triplets
from .coarse_space import coarse_space_solver
from .inner import InnerSolvers
from .operators import Operator

# With a function for so many nodes, the coarse factor costs little beside the cycle.
_NODES_TO_A_FUNCTION = 50
# The functions' tails, below this share of the largest at a node, only fill the coarse matrix.
_TAIL = 0.25


def local_motions(
    name: str,
    matrix: PETSc.Mat,
    motions: NDArray,
    interpolations: list[PETSc.Mat],
    solvers: InnerSolvers,
) -> Operator:
    """Return the correction in the span of the local motions.

    The `motions` are rows, and the `interpolations` are those of the nodes, the finest first. The
    solver in the motions' space has the prefix `mpet_` + name + `motions_`.
    """
    count = len(motions)
    by_node = np.ascontiguousarray(motions.T).reshape(-1, matrix.getBlockSize(), count)
    with Scope() as temporary:
        functions = _partition_of_unity(interpolations, temporary)
        coarse = temporary.own(block_in(matrix, temporary.own(_products(functions, by_node))))
        coarse.setBlockSize(count)
        basis = _combination(by_node) @ solvers.operator(repeated(functions, count))
        solver = coarse_space_solver(f"{name}motions_", coarse, lambda: None, solvers)
    solvers.report.note("degree-1 level: a correction by local motions")
    return basis @ solver @ basis.T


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
