"""Reading the J×J structure of a network block C = K⊗L + Γ⊗M off its entries.

For values v on the nodes, G(v)ᵢⱼ = vᵀCᵢⱼv = K vᵀLv + Γ vᵀMv. A rough and a smooth v give two
independent combinations of K and Γ, and whatever decouples both decouples K and Γ.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ._congruence import congruence
from ._errors import MPETError
from ._linalg import (
    Scope,
    anywhere,
    diagonal,
    gather,
    mpi,
    multiply,
    noise,
    sparse,
    spread,
    total,
    triplets,
)

ROUNDING = 1e-14
"""What a sum of entries may be off by, as a fraction of the diagonal entries in it."""


def gram(matrix: PETSc.Mat, rows: Sequence[NDArray], values: Sequence[NDArray]) -> NDArray:
    """Return vᵢᵀ C vⱼ on every rank, where vᵢ has values[i] on rows[i] and is zero elsewhere."""
    comm, count = mpi(matrix), len(rows)
    shape = matrix.getLocalSize()[0], 0 if comm.rank else count
    columns = np.repeat(np.arange(count), [len(field) for field in rows])
    table = np.zeros((count, count))
    with Scope() as scope:
        basis = sparse(comm, shape, np.concatenate(rows), columns, np.concatenate(values))
        i, j, entries = triplets(scope.own(matrix.ptap(scope.own(basis))))
    table[i, j] = entries
    return total(comm, table)


class Survey:
    """A network block, probed. `rows` has its row for each node and network, or −1."""

    def __init__(self, matrix: PETSc.Mat, rows: NDArray) -> None:
        self.matrix, self.rows, self._comm = matrix, rows, mpi(matrix)
        self._diagonal = np.abs(gather(diagonal(matrix), rows))
        self._shared = (rows >= 0).all(axis=1)
        self.rough = self.probe(noise(self._comm, len(rows)))
        self.smooth = self.probe(np.ones(len(rows)))
        self._size = np.sqrt(total(self._comm, self._diagonal[self._shared].sum(axis=0)))

    def probe(self, values: NDArray) -> NDArray:
        """Return G(v), with v set to zero wherever a network is not free."""
        rows = list(self.rows.T)
        table = gram(self.matrix, rows, [values * self._shared] * len(rows))
        return (table + table.T) / 2

    def transform(self) -> NDArray:
        """Return the P that decouples both probes."""
        if not self._size.all():
            return np.eye(len(self._size))
        # Exchange that outweighs all else by sixteen decades leaves only rounding in a mode.
        rounding = np.diag(ROUNDING * self._size**2)
        for table in self.rough, self.smooth:
            if np.linalg.eigvalsh(table / np.outer(self._size, self._size))[0] < -1e-10:
                raise MPETError(
                    "Not an MPET system: the networks' block is not definite. Check the signs "
                    "of conductivity, storage, exchange and the coupling to the solid."
                )
        return congruence(self.rough + rounding, self.smooth + rounding).P

    def coupling_left_by(self, P: NDArray) -> float:
        """Return the largest cosine between two modes, in the energy of either probe."""
        rounding = np.diag(1e3 * ROUNDING * (np.abs(P).T @ self._size) ** 2 + np.finfo(float).tiny)
        worst = 0.0
        for table in self.rough, self.smooth:
            modal = P.T @ table @ P + rounding
            size = np.sqrt(np.abs(modal.diagonal()))
            worst = max(worst, np.abs(np.triu(modal, 1) / size / size[:, None]).max())
        return worst

    def is_decoupled_by(self, P: NDArray) -> bool:
        """Whether (P⊗I)ᵀC(P⊗I) is block diagonal at every node, not just on average.

        It is if it commutes with giving each mode a factor of its own.
        """
        free = self.rows >= 0
        mixed = (free @ (P != 0)) & (~free @ (P != 0))
        if anywhere(self._comm, mixed):
            return False
        factors = np.linspace(1, 2, len(P))
        gross = np.sqrt(self._diagonal) @ np.abs(P)
        modes = np.divide(
            noise(self._comm, free.shape), gross, np.zeros(free.shape), where=gross > 0
        )
        # Modes of equal energy, rather than equal size, let the slow ones be seen.
        net = np.abs(np.einsum("ik,ij,jk->k", P, self.rough, P))
        slowness = np.sqrt(ROUNDING + net / (np.abs(P).T @ self._size + 1e-300) ** 2)
        modes /= slowness
        gap = self.modal_product(P, modes * factors) - self.modal_product(P, modes) * factors
        tolerance = 1e-6 * slowness + 10 * ROUNDING / slowness.min()
        return not anywhere(self._comm, np.abs(gap) > tolerance * gross)

    def modal_product(self, P: NDArray, modes: NDArray) -> NDArray:
        """Return (P⊗I)ᵀC(P⊗I) times values for each node and mode."""
        values = spread(modes @ P.T, self.rows, self.matrix.getLocalSize()[0])
        return gather(multiply(self.matrix, values), self.rows) @ P

    def is_singular(self) -> bool:
        """Whether some constant pressures have no energy, as without storage or Dirichlet data."""
        free = [rows >= 0 for rows in self.rows.T]
        size = np.sqrt(total(self._comm, self._diagonal.sum(axis=0)))
        size[size == 0] = 1
        constants = gram(self.matrix, list(self.rows.T), free)
        return np.linalg.eigvalsh(constants / np.outer(size, size))[0] < ROUNDING

    def boundaries_differ(self) -> bool:
        return anywhere(self._comm, (self.rows >= 0).any(axis=1) & ~self._shared)
