"""Smoothed aggregation for a stabilised system K = [A G; B C] that is too large to factor.

All fields share their aggregates, and a coarse pressure brings the motion that it drives:

    R = [ P   −D⁻¹GQ/ρ ]      P and Q are smoothed by Jacobi's step on A and on C − BD⁻¹G,
        [ 0       Q    ],     and ρ is the largest eigenvalue of D⁻¹A.

The smoother is that of the fine level, round a cycle for the pressures' C − 2BD⁻¹G. Without the 2
it diverges. Each level is visited twice, as V-cycles lose their rate with the number of levels.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    SHIFT,
    Scope,
    add,
    allreduce,
    diagonal,
    entries_within_rank,
    mpi,
    multiply,
    numbering,
    random_vector,
    scale,
    sparse,
    submatrix,
)
from ..._solvers import (
    IDENTITY,
    InnerSolvers,
    Operator,
    as_operator,
    restriction,
    scaling,
    shift,
    subspace_correction,
)
from ..candidates import NETWORK_CYCLE
from .nodes import Ordering, order_by_nodes
from .sweeps import Sweeps, only

# They find ρ to a few percent.
_POWER_STEPS = 12
# The damping of Jacobi's step that smooths a prolongation best, times ρ.
_DAMPING = 4 / 3


class Unknowns(NamedTuple):
    """What a level knows of each of this rank's unknowns."""

    is_vector: NDArray
    labels: NDArray
    nodes: NDArray
    """The global row of some unknown at its node."""
    modes: NDArray
    """Its values in the rigid motions, or in the constant."""


class Aggregation:
    """One level. It leaves the next one's matrix and unknowns."""

    def __init__(self, K: PETSc.Mat, unknowns: Unknowns, name: str, solvers: InnerSolvers) -> None:
        own, u, self._K = solvers.scope.own, unknowns.is_vector, as_operator(K, solvers.scope)
        vectors, scalars = (order_by_nodes(K, np.where(x, unknowns.nodes, -1)) for x in (u, ~u))
        sweeps = Sweeps(K, vectors, solvers)
        with Scope() as scope:
            D, C = sweeps.inverted_diagonal(scope), scope.own(submatrix(K, only(~u), only(~u)))
            DG = scope.own(D.matMult(scope.own(submatrix(K, only(u), only(~u)))))
            local = scope.own(scope.own(submatrix(K, only(~u), only(u))).matMult(DG))
            add(C, local, -1)
            step = scope.own(_jacobi_step(D, K))
            pressure_step = _jacobi_step(
                Sweeps(C, scalars, scope.own(solvers.branch())).inverted_diagonal(scope), C
            )
            T, self.unknowns = _tentative(K, unknowns)
            P, Q = (
                scope.own(submatrix(scope.own(T), only(x), np.arange(T.getLocalSize()[1])))
                for x in (u, ~u)
            )
            add(Q, scope.own(scope.own(pressure_step).matMult(scope.own(C.matMult(Q)))), -_DAMPING)
            moved = scope.own(P * _DAMPING)
            add(moved, Q)
            add(R := own(P.duplicate(copy=True)), Q)
            A_and_G = scope.own(submatrix(K, only(u), np.arange(len(u))))
            add(R, scope.own(step.matMult(scope.own(A_and_G.matMult(moved)))), -1)
            add(C, local, -1)
            pressures = _pressure_solver(own(C.duplicate(copy=True)), scalars, ~u, name, solvers)
        with Scope() as scope:
            self.coarse_system = own(scope.own(K.ptap(R)).duplicate(copy=True))
        self._R = as_operator(R, solvers.scope)
        self._smoother = subspace_correction([sweeps.part, (IDENTITY, pressures)], self._K)

    def operator(self, coarse: Operator) -> Operator:
        once = subspace_correction([(IDENTITY, self._smoother), (self._R, coarse)], self._K)
        return once + once @ (IDENTITY + scaling(-1) @ self._K @ once)


def _jacobi_step(inverse: PETSc.Mat, matrix: PETSc.Mat) -> PETSc.Mat:
    """Return D⁻¹/ρ."""
    comm, x, growth = mpi(matrix), random_vector(mpi(matrix), matrix.getLocalSize()[0]), 1.0
    weights = np.abs(diagonal(matrix))
    for _ in range(_POWER_STEPS):
        x = multiply(inverse, multiply(matrix, x / growth))
        growth = np.sqrt(allreduce(comm, weights @ x**2)) or 1.0
    return inverse * (1 / growth)


def _pressure_solver(
    S: PETSc.Mat, ordering: Ordering, mask: NDArray, name: str, solvers: InnerSolvers
) -> Operator:
    """Return BoomerAMG between sweeps by nodes, which it needs where two pressures are tied."""
    rows, sweeps = np.flatnonzero(mask), Sweeps(S, ordering, solvers)
    with Scope() as scope:
        block = scope.own(submatrix(S, rows, rows))
        scale(block, signs := np.sign(diagonal(block)))
        shift(block)
        cycle = solvers.inverse(solvers.make(name, block, NETWORK_CYCLE)) @ scaling(signs)
    parts = [sweeps.part, (restriction(rows, len(mask)).T, cycle), sweeps.part]
    return subspace_correction(parts, as_operator(S, solvers.scope))


def _tentative(K: PETSc.Mat, unknowns: Unknowns) -> tuple[PETSc.Mat, Unknowns]:
    """Return an orthonormal basis of each field's modes on each aggregate, and its columns."""
    comm, (is_vector, labels, _, modes) = mpi(K), unknowns
    aggregate = _aggregates(K, unknowns)
    keys = aggregate * (labels.max(initial=0) + 1) + labels
    _, member, group = np.unique(keys, return_index=True, return_inverse=True)
    gram = np.zeros((len(member), modes.shape[1], modes.shape[1]))
    np.add.at(gram, group, modes[:, :, None] * modes[:, None, :])
    spectra, directions = np.linalg.eigh(gram)
    kept = spectra > SHIFT * spectra[:, -1:]
    roots, count = np.sqrt(np.where(kept, spectra, 1))[:, None, :], int(kept.sum())
    numbers = np.zeros(kept.shape, int)
    numbers[kept] = own = numbering(comm, (count,))
    values = np.einsum("ni,nij->nj", modes, (directions / roots)[group]) * kept[group]
    T = sparse(comm, (len(labels), count), np.arange(len(labels))[:, None], numbers[group], values)

    member = member[np.nonzero(kept)[0]]
    _, first, node = np.unique(aggregate[member], return_index=True, return_inverse=True)
    coarse_modes = (directions * roots).transpose(0, 2, 1)[kept]
    return T, Unknowns(is_vector[member], labels[member], own[first][node], coarse_modes)


def _aggregates(K: PETSc.Mat, unknowns: Unknowns) -> NDArray:
    """Return each unknown's. They are neighbourhoods of the vectors' nodes, within a rank."""
    size, u = len(unknowns.nodes), unknowns.is_vector
    starts, columns, values = entries_within_rank(K)
    units = scipy.sparse.diags(np.abs(diagonal(K)).clip(np.finfo(float).tiny ** 0.5) ** -0.5)
    links = units @ scipy.sparse.csr_matrix((np.abs(values), columns, starts), (size, size)) @ units
    names, node = np.unique(2 * unknowns.nodes + ~u, return_inverse=True)
    Z = scipy.sparse.csr_matrix((np.ones(size), (np.arange(size), node)), (size, len(names)))
    graph, owner = (Z.T @ links @ Z).tocsr(), np.full(len(names), -1)
    for kind in names % 2 == 0, names % 2 == 1:
        for i in np.flatnonzero(kind & (owner < 0)):
            near = graph.indices[graph.indptr[i] : graph.indptr[i + 1]]
            if (owner[near := near[kind[near]]] < 0).all():
                owner[near] = owner[i] = i
        # What is left joins the aggregate that it is most strongly linked to. Pressures that are
        # linked to no vector follow other pressures.
        for joining in kind, ~kind, ~kind:
            taken = np.flatnonzero(owner >= 0)
            members = scipy.sparse.csr_matrix(
                (np.ones(len(taken)), (taken, owner[taken])), graph.shape
            )
            left = np.flatnonzero(joining & (owner < 0))
            votes = (graph[left] @ members).tocoo()
            order = votes.data.argsort()
            owner[left[votes.row[order]]] = votes.col[order]
    return np.where(owner < 0, np.arange(len(owner)), owner)[node]
