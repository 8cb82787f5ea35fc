"""A smoother for coupled systems: a threshold incomplete factorization of the whole matrix.

Three measures make that factorization stable on saddle-point matrices.

1. A penalty can make some combination of the unknowns at one node much stiffer than the others, as
   a slip law does at an interface. The errors from dropping entries, and from compensating for them
   on the diagonal, would then swamp the soft combinations. The unknowns of such a node are
   therefore first changed to a basis in which the node's diagonal block is diagonal (a *rotation*).
2. An unknown with a negligible diagonal entry, such as a pressure, is eliminated after all its
   neighbours. Their elimination fills its diagonal entry, which can then be a pivot.
3. Under MPI the smoother is restricted additive Schwarz. Each rank factors its own rows with an
   overlap, and keeps the result in its own rows. As in Vanka's smoother, an unknown with a
   negligible diagonal entry belongs to a subdomain only together with all its neighbours. A
   pressure at the edge of a subdomain would otherwise be coupled mostly to velocities that the
   local problem fixes at zero, and its local correction would be too large.
"""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._kernels import Dropping, Entries, IncompleteFactor, Nest, SymmetricBSR
from ..._petsc import (
    Scope,
    Symmetric,
    diagonal,
    matmul,
    mpi,
    restriction_matrix,
    to_rows,
    values_at,
)
from ..incomplete import Smoother, on_all_ranks
from ..operators import Operator, as_operator, restriction, scaling
from .equilibration import ruiz_factors
from .unknowns import CoupledUnknowns, NodalBlocks, operator_of_copy

# A node is rotated if, in its block scaled to a unit diagonal, the absolute values of some row's
# off-diagonal entries sum to more than this.
_STRONG_COUPLING = 0.8
# In an equilibrated matrix, a diagonal entry below this is not a safe pivot.
_WEAK_PIVOT = 0.03
# The overlap of the Schwarz subdomains, in layers of neighbours in the matrix graph.
_OVERLAP = 2


def coupled_smoother(
    matrix: PETSc.Mat,
    unknowns: CoupledUnknowns,
    dropping: Dropping,
    is_symmetric: bool,
    scope: Scope,
) -> Smoother:
    """Return the smoother for an equilibrated matrix, which the caller may then destroy."""
    with Scope() as temporary:
        left, right = map(temporary.own, _rotations(matrix, unknowns, is_symmetric))
        with Scope() as briefly:
            rotated = temporary.own(matmul(left, briefly.own(matmul(matrix, right))))
        rows, columns = ruiz_factors(rotated, unknowns.is_primal, is_symmetric)
        inverse = (
            scaling(columns) @ _schwarz(rotated, dropping, is_symmetric, scope) @ scaling(rows)
        )
        S = operator_of_copy(right, scope) @ inverse @ operator_of_copy(left, scope)
    if not is_symmetric:
        return Smoother(operator_of_copy(matrix, scope), S, S)
    triangle = Symmetric.of(matrix, np.ones(len(unknowns.nodes), bool), 1, scope)
    return Smoother(Operator(triangle.multiply, triangle.multiply), S, S)


def _rotations(
    matrix: PETSc.Mat, unknowns: CoupledUnknowns, is_symmetric: bool
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return block diagonal matrices L and R, with one block for each node of the `matrix` K.

    In LKR, the diagonal block of a node is diagonal if the node's unknowns are strongly coupled to
    each other (see `_STRONG_COUPLING`). The other nodes are only rescaled.
    """
    nodal, lefts, rights = NodalBlocks(matrix, unknowns, np.ones(len(unknowns.nodes), bool)), [], []
    for blocks in nodal.diagonal.blocks:
        identity = np.eye(blocks.shape[1])
        roots = np.sqrt(np.abs(np.einsum("nii->ni", blocks)).clip(_WEAK_PIVOT))[:, :, None]
        scaled = blocks / roots / roots.transpose(0, 2, 1)
        is_strong = np.abs(scaled * (1 - identity)).sum(axis=2).max(axis=1) > _STRONG_COUPLING
        U, V = (np.zeros_like(blocks) + identity for _ in range(2))
        if is_symmetric:
            U[is_strong] = V[is_strong] = np.linalg.eigh(scaled[is_strong])[1]
        else:
            U[is_strong], _, Vt = np.linalg.svd(scaled[is_strong])
            V[is_strong] = Vt.transpose(0, 2, 1)
        lefts.append((U / roots).transpose(0, 2, 1))
        rights.append(V / roots)
    left, right = (nodal.matrix(nodal.diagonal.assembled(x)) for x in (lefts, rights))
    return left, right


def _schwarz(matrix: PETSc.Mat, dropping: Dropping, is_symmetric: bool, scope: Scope) -> Operator:
    """Return the solve with an incomplete factor on each rank's overlapping subdomain."""
    comm, factor = mpi(matrix), partial(_factored, dropping=dropping, is_symmetric=is_symmetric)
    if comm.size == 1:
        return on_all_ranks(comm, partial(factor, to_rows(matrix, copy=False)))
    own = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
    with Scope() as temporary:
        subdomain = temporary.own(PETSc.IS().createGeneral(own, comm=PETSc.COMM_SELF))
        matrix.increaseOverlap(subdomain, _OVERLAP - 1)
        inner = subdomain.indices.copy()
        matrix.increaseOverlap(subdomain, 1)
        outer = subdomain.indices.copy()
        is_weak = values_at(comm, np.abs(diagonal(matrix)) < _WEAK_PIVOT, outer)
        rows = np.union1d(inner, outer[~is_weak])
        subdomain = temporary.own(PETSc.IS().createGeneral(rows, comm=PETSc.COMM_SELF))
        local = to_rows(temporary.own(matrix.createSubMatrices(subdomain)[0]), copy=False)
        solver = on_all_ranks(comm, partial(factor, local))
    gathering = as_operator(scope.own(restriction_matrix(comm, rows, len(own))), scope)
    return restriction(np.searchsorted(rows, own), len(rows)) @ solver @ gathering


def _factored(matrix: Any, dropping: Dropping, is_symmetric: bool) -> Operator:
    """Return the solve with the incomplete factor of a matrix in scipy's CSR."""
    order, size = _elimination_order(matrix), matrix.shape[0]
    if is_symmetric:
        entries = Nest.of(Entries(matrix.indptr, matrix.indices, matrix.data))
        triangle = SymmetricBSR(entries, np.arange(size)[:, None], np.ones(size))
        factor = IncompleteFactor(triangle.lower, triangle.diagonal, dropping, order, False)
    else:
        factor = IncompleteFactor.of_unsymmetric(matrix, 1, dropping, order, keeps_signs=False)
    return Operator(factor.solve, partial(factor.solve, transpose=True))


def _elimination_order(matrix: Any) -> NDArray:
    """Return an elimination order: reverse Cuthill–McKee, with unsafe pivots postponed.

    A row whose diagonal is below `_WEAK_PIVOT` comes after all its neighbours with safe pivots.
    """
    if not matrix.shape[0]:
        return np.zeros(0, int)
    places = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True)).astype(float)
    is_weak = np.abs(matrix.diagonal()) < _WEAK_PIVOT
    edges, behind = matrix[is_weak].tocoo(), (places + 0.5) * ~is_weak
    np.maximum.at(places, np.flatnonzero(is_weak)[edges.row], behind[edges.col])
    return np.argsort(places, kind="stable")
