"""The next coarser level of an equilibrated coupled matrix K, by smoothed aggregation.

`unknowns.py` defines a *node* and a *mode* (a vector of the near-null space). Let A be K without
its couplings between vector and scalar unknowns, and let D be A's block diagonal, with one block
for each node. Nodes that A couples strongly form *aggregates*, which stay within one rank. The
columns of the tentative prolongation T are an orthonormal basis of the modes on each aggregate, and
the prolongation is

    P = (I − ω D⁻¹A) T,      ω = 4 / (3 ρ(D⁻¹A)),

after Vaněk, Mandel and Brezina (Computing 56, 1996). The vector and the scalar unknowns each have
their own ω. Because D has whole nodal blocks, the columns of P still satisfy any constraint that a
penalty term imposes between the unknowns of a node. The coarse matrix is PᵀKP.

A row is *weak* if its entries in D are negligible, as for a Lagrange multiplier. Weak rows and
columns are left out of A. The coarse basis functions of the other unknowns may be almost orthogonal
to a weak row, and PᵀKP would then not be inf-sup stable. The term PᵀBD⁻¹GP is therefore subtracted
from it, where B and G are the blocks of K that couple the weak rows and the weak columns to the
other unknowns. This term approximates the part of the Schur complement that is lost by coarsening.
"""

from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import aggregates
from ..._petsc import (
    Scope,
    allreduce,
    any_rank,
    diagonal,
    from_rows,
    masked_rows,
    matmul,
    mpi,
    multiply,
    numbering,
    random_vector,
    scale,
    sparse,
    squared,
    submatrix,
    summed,
    to_rows,
    values_at,
)
from .unknowns import CoupledUnknowns, NodalBlocks


class Thresholds(NamedTuple):
    strong: float
    """Two nodes are strongly coupled if the Frobenius norm of the block between them is at least
    this fraction of the largest off-diagonal block norm of either node. The norms are those of A
    scaled to a unit diagonal."""
    truncation: float
    """A node interpolates from a neighbouring aggregate only if that aggregate accounts for more
    than this fraction of the sum of the squared norms of the node's strong couplings."""


THRESHOLDS = {1: Thresholds(0.4, 0), 2: Thresholds(0.4, 0), 3: Thresholds(0.2, 0.25)}
"""By spatial dimension. In 3D, the values for 2D would make the coarse matrices too dense."""

# In the norm of a block between two nodes, entries with the same sign as the diagonal are
# multiplied by this weight. Flat cells have large entries of that sign along their long edges,
# where the coupling is in fact weak.
_SAME_SIGN = 0.4
# In an equilibrated matrix, a row is weak if the 2-norm of its entries in D is below this.
_WEAK = 0.05
# A mode counts as linearly dependent on an aggregate if Gram–Schmidt reduces its norm there to less
# than this fraction.
_INDEPENDENT = 1e-7
_POWER_STEPS = 10


class Coarsened(NamedTuple):
    prolongation: PETSc.Mat
    matrix: PETSc.Mat
    unknowns: CoupledUnknowns


def without_fluxes(matrix: PETSc.Mat, unknowns: CoupledUnknowns, scope: Scope) -> Coarsened:
    """Eliminate the fluxes, with their mass matrix M approximated by its nodal block diagonal D.

    With K = [M G; B C], the coarse matrix is C − BD⁻¹G and the prolongation is [−D⁻¹G; I]. D⁻¹ has
    no damping factor ω, because a penalty term on a flux has to cancel exactly in C − BD⁻¹G.
    """
    is_flux, kept = unknowns.is_flux, np.flatnonzero(~unknowns.is_flux)
    comm, shape = mpi(matrix), (len(is_flux), len(kept))
    with Scope() as temporary:
        own = temporary.own
        inverse = own(NodalBlocks(matrix, unknowns, is_flux).inverse())
        inverse.scale(-1)
        G = own(submatrix(matrix, masked_rows(is_flux), kept))
        injection = own(sparse(comm, shape, kept, numbering(comm, kept.shape), 1))
        P = scope.own(summed(injection, own(matmul(inverse, G))))
        coarse = scope.own(matmul(own(submatrix(matrix, kept, np.arange(len(is_flux)))), P))
    return Coarsened(P, coarse, unknowns.select(kept))


def aggregated(
    matrix: PETSc.Mat, unknowns: CoupledUnknowns, thresholds: Thresholds, scope: Scope
) -> Coarsened:
    """Return the next level by smoothed aggregation."""
    with Scope() as temporary:
        own, everywhere = temporary.own, np.ones(len(unknowns.nodes), bool)
        nodal = NodalBlocks(matrix, unknowns, everywhere)
        squares = own(nodal.matrix(nodal.diagonal.assembled(x**2 for x in nodal.diagonal.blocks)))
        is_weak = multiply(squares, everywhere) < _WEAK**2
        inverse = own(NodalBlocks(matrix, unknowns, ~is_weak).inverse())
        P, coarse_unknowns = _prolongation(matrix, unknowns, inverse, is_weak, thresholds, scope)
        restriction = own(P.transpose(PETSc.Mat()))
        coarse = matmul(restriction, own(matmul(matrix, P)))
        if any_rank(mpi(matrix), is_weak):
            weak, others = masked_rows(is_weak), masked_rows(~is_weak)
            G = own(matmul(own(submatrix(matrix, others, weak)), P))
            B = own(matmul(restriction, own(submatrix(matrix, weak, others))))
            B.scale(-1)
            coarse = summed(own(coarse), own(matmul(B, own(matmul(inverse, G)))))
    return Coarsened(P, scope.own(coarse), coarse_unknowns)


def _prolongation(
    matrix: PETSc.Mat,
    unknowns: CoupledUnknowns,
    inverse: PETSc.Mat,
    is_weak: NDArray,
    thresholds: Thresholds,
    scope: Scope,
) -> tuple[PETSc.Mat, CoupledUnknowns]:
    """Return P and the coarse unknowns. `inverse` is D⁻¹, without the weak rows."""
    comm, nodes = mpi(matrix), unknowns.local_nodes
    kinds = unknowns.is_vector & ~is_weak, ~unknowns.is_vector & ~is_weak
    with Scope() as temporary:
        own = temporary.own
        with Scope() as briefly:
            A = own(
                summed(*(briefly.own(submatrix(matrix, x, x)) for x in map(masked_rows, kinds)))
            )
        graph = own(_strong_couplings(matrix, A, unknowns, thresholds.strong))
        of_node = aggregates(to_rows(graph)[:, slice(*graph.getOwnershipRange())])
        basis = _LocalBases(comm, unknowns, of_node[nodes])
        weights = np.sum([x * 4 / 3 / _spectral_radius(inverse, A, x) for x in kinds], axis=0)
        scale(step := own(inverse.copy()), -weights)
        change = to_rows(own(matmul(step, own(matmul(A, own(basis.tentative())))))).tocoo()

        # Smoothing across weak couplings would only make the coarse matrix dense. Those entries
        # are left out, and the entries for the row's own aggregate are changed so that P maps
        # the coarse modes to the same vectors as it would with all entries.
        coarse = basis.coarse_unknowns(unknowns)
        near = to_rows(own(matmul(graph, own(_membership(comm, of_node)))))
        near.data *= near.data > thresholds.truncation * np.ravel(near.sum(axis=1)).repeat(
            np.diff(near.indptr)
        )
        targets = values_at(comm, coarse.nodes, change.col)
        is_far = (
            np.ravel(near[nodes[change.row], targets]) == 0 if change.nnz else np.zeros(0, bool)
        )
        near_part, far_part = (
            own(sparse(comm, basis.shape, change.row, change.col, change.data * x))
            for x in (~is_far, is_far)
        )
        lost = np.transpose([multiply(far_part, mode) for mode in coarse.modes.T])
        P = summed(own(basis.tentative(lost)), near_part)
    return scope.own(P), coarse


def _strong_couplings(
    matrix: PETSc.Mat, A: PETSc.Mat, unknowns: CoupledUnknowns, strong: float
) -> PETSc.Mat:
    """Return the weighted graph of the nodes' strong couplings.

    Nodes that have no neighbour in A, as those of a multiplier, are coupled to each other through
    their common neighbours in K.
    """
    comm, entries = mpi(A), diagonal(A)
    with Scope() as scope:
        own, roots = scope.own, np.sqrt(np.where(entries, np.abs(entries), 1))
        Z = own(_membership(comm, unknowns.local_nodes))
        Zt, (count, nodes) = own(Z.transpose(PETSc.Mat())), Z.getLocalSize()
        scale(scaled := own(A.copy()), np.where(entries < 0, -1, 1) / roots, 1 / roots)
        local = to_rows(scaled, copy=False)
        local.data = (local.data * np.where(local.data > 0, _SAME_SIGN, 1)) ** 2
        edges = _edges(own(matmul(own(matmul(Zt, own(from_rows(comm, local, count)))), Z)))

        if any_rank(comm, is_alone := np.diff(edges.indptr) == 0):
            alone = masked_rows(is_alone[unknowns.local_nodes])
            rows = own(submatrix(matrix, alone, np.arange(count)))
            B = own(matmul(Zt, own(squared(rows))))
            edges = edges + _edges(own(matmul(B, own(B.transpose(PETSc.Mat())))))

    rows, largest = np.repeat(np.arange(nodes), np.diff(edges.indptr)), np.zeros(nodes)
    np.maximum.at(largest, rows, edges.data)
    least = strong**2 * np.minimum(largest[rows], values_at(comm, largest, edges.indices))
    edges.data *= edges.data >= least
    edges.eliminate_zeros()
    return from_rows(comm, edges, nodes)


def _edges(graph: PETSc.Mat) -> Any:
    """Return this rank's rows without their diagonal entries, in scipy's CSR."""
    local = to_rows(graph)
    local.data *= local.indices != np.arange(*graph.getOwnershipRange()).repeat(
        np.diff(local.indptr)
    )
    local.eliminate_zeros()
    return local


class _LocalBases:
    """The QR factorizations of the modes on all aggregates of this rank.

    `groups` has the aggregate of each row. An aggregate has a coarse unknown for each mode that is
    independent of the earlier modes there.
    """

    def __init__(self, comm: MPI.Intracomm, unknowns: CoupledUnknowns, groups: NDArray) -> None:
        self._comm, self._groups = comm, groups
        count, modes = groups.max(initial=-1) + 1, unknowns.modes.shape[1]

        def dots(x: NDArray, y: NDArray) -> NDArray:
            return np.bincount(groups, x * y, count)

        self._Q, self._R = Q, R = unknowns.modes.T.copy(), np.zeros((count, modes, modes))
        for k, mode in enumerate(Q):
            before = np.sqrt(dots(mode, mode))
            for j in 2 * list(range(k)):  # Orthogonalising twice keeps rounding errors small.
                R[:, j, k] += (overlap := dots(Q[j], mode))
                mode -= overlap[groups] * Q[j]
            length = np.sqrt(dots(mode, mode))
            R[:, k, k] = length * (length > _INDEPENDENT * before)
            mode /= np.where(R[:, k, k], length, np.inf)[groups]

        self._is_kept = np.einsum("gkk->gk", R) > 0
        self.shape = len(groups), int(self._is_kept.sum())
        self._columns = np.zeros((count, modes), int)
        self._columns[self._is_kept] = numbering(comm, self.shape[1:])

    def tentative(self, extra: NDArray | None = None) -> PETSc.Mat:
        """Return the tentative prolongation T, which maps the coarse modes to the fine modes.

        `extra` has a column for each mode. If it is given, T's values are changed, within the same
        sparsity pattern, so that the coarse modes are mapped to the fine modes plus `extra`.
        """
        values = self._Q.T.copy()
        if extra is not None:
            is_used = self._is_kept[:, None, :]
            inverses = np.linalg.inv(np.where(is_used, self._R, np.eye(len(self._Q)))) * is_used
            for k, part in enumerate(extra.T):
                values += part[:, None] * inverses[self._groups, k]
        rows = np.arange(len(values))[:, None]
        return sparse(self._comm, self.shape, rows, self._columns[self._groups], values)

    def coarse_unknowns(self, fine: CoupledUnknowns) -> CoupledUnknowns:
        """Return the description of T's columns, in which each aggregate is one node."""
        groups, count = self._is_kept.nonzero()[0], len(self._R)
        is_vector = np.bincount(self._groups, fine.is_vector, count)[groups] > 0
        nodes = numbering(self._comm, (count,))[groups]
        return CoupledUnknowns(nodes, is_vector, np.zeros_like(is_vector), self._R[self._is_kept])


def _membership(comm: MPI.Intracomm, groups: NDArray) -> PETSc.Mat:
    """Return the matrix with a one in each row, in the column of that row's local group."""
    count = groups.max(initial=-1) + 1
    columns = numbering(comm, (count,))[groups]
    return sparse(comm, (len(groups), count), np.arange(len(groups)), columns, 1)


def _spectral_radius(inverse: PETSc.Mat, A: PETSc.Mat, chosen: NDArray) -> float:
    """Estimate ρ(D⁻¹A) in the `chosen` rows by the power method, and return at least 1."""
    comm, norm = mpi(A), 1.0
    x = random_vector(comm, len(chosen), "power method") * chosen
    for _ in range(_POWER_STEPS * any_rank(comm, chosen)):
        x = multiply(inverse, multiply(A, x / norm)) * chosen
        norm = np.sqrt(allreduce(comm, x @ x)) or 1.0
    return max(norm, 1)
