"""A coarse space of *local motions* for elasticity: rigid motions times a partition of unity.

Algebraic multigrid that interpolates all components of a displacement alike cannot reproduce a
rotation, so it is slow wherever a part of the solid can turn, as in a beam. The products φᵢrₖ can
reproduce such rotations. Here rₖ are the rigid motions, and the *functions* φᵢ are the basis
functions of one coarse level of the multigrid, which form a partition of unity.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, block_in, matmul, mpi, repeated, sparse, triplets
from .coarse_space import coarse_space_solver
from .inner import InnerSolvers
from .operators import Operator

# With at least this many fine nodes for each function, factoring the coarse matrix is cheap
# compared with the multigrid cycle.
_NODES_PER_FUNCTION = 50
# A function's values below this fraction of the largest function at a node are cut off, because
# they would only make the coarse matrix denser.
_TAIL_CUTOFF = 0.25


def local_motions(
    name: str,
    matrix: PETSc.Mat,
    motions: NDArray,
    interpolations: list[PETSc.Mat],
    solvers: InnerSolvers,
) -> Operator:
    """Return the Galerkin coarse correction for `matrix` in the span of the local motions.

    `matrix` is the elasticity matrix on the *degree-1 level*, the level of linear elements to which
    algebraic multigrid is applied. `motions` has a rigid motion in each row. `interpolations` are
    that multigrid's scalar interpolation matrices, the finest first. The coarse solver has the
    prefix `mpet_` + name + `motions_`.
    """
    count = len(motions)
    by_node = np.ascontiguousarray(motions.T).reshape(-1, matrix.getBlockSize(), count)
    with Scope() as temporary:
        functions = _partition_of_unity(interpolations, temporary)
        coarse = temporary.own(
            block_in(matrix, temporary.own(_local_motion_basis(functions, by_node)))
        )
        coarse.setBlockSize(count)
        basis = _weights_to_displacement(by_node) @ solvers.operator(repeated(functions, count))
        solver = coarse_space_solver(f"{name}motions_", coarse, lambda: None, solvers)
    solvers.report.note("degree-1 level: a correction by local motions")
    return basis @ solver @ basis.T


def _partition_of_unity(interpolations: list[PETSc.Mat], scope: Scope) -> PETSc.Mat:
    """Return the functions as columns, from the first level that is coarse enough, or the last."""
    functions, *others = interpolations
    for interpolation in others:
        nodes, count = functions.getSize()
        if nodes >= _NODES_PER_FUNCTION * count:
            break
        functions = scope.own(matmul(functions, interpolation))
    return scope.own(_without_tails(functions))


def _without_tails(functions: PETSc.Mat) -> PETSc.Mat:
    """Return the functions with smaller supports, and with the same sum at each node.

    A function's *tail* is where it is below the cutoff. Subtracting the cutoff and clipping at zero
    removes the tails, and keeps the functions continuous.
    """
    shape, (rows, columns, values) = functions.getLocalSize(), triplets(functions)
    np.maximum.at(largest := np.zeros(shape[0]), rows, values)
    lowered = (values - _TAIL_CUTOFF * largest[rows]).clip(0)
    before, after = (np.bincount(rows, x)[rows] for x in (values, lowered))
    return sparse(
        mpi(functions), shape, rows, columns, lowered * before / np.where(after, after, 1)
    )


def _local_motion_basis(functions: PETSc.Mat, motions: NDArray) -> PETSc.Mat:
    """Return the products φᵢrₖ as columns. `motions` is indexed by node, component and k."""
    nodes, width, count = motions.shape
    rows, columns, weights = (x[:, None] for x in triplets(functions))
    components, kinds = np.divmod(np.arange(width * count), count)
    shape = width * nodes, count * functions.getLocalSize()[1]
    entries = weights * motions[rows, components, kinds]
    return sparse(
        mpi(functions), shape, width * rows + components, count * columns + kinds, entries
    )


def _weights_to_displacement(motions: NDArray) -> Operator:
    """Return the map from a weight for each node and rigid motion to the displacement."""
    nodes, width, count = motions.shape
    return Operator(
        lambda x: np.einsum("nck,nk->nc", motions, x.reshape(nodes, count)).ravel(),
        lambda x: np.einsum("nck,nc->nk", motions, x.reshape(nodes, width)).ravel(),
    )
