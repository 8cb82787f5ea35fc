"""The networks' block C = Zᵀ Ŝ Z, which is only formed if a solver needs all of it."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ._linalg import Scope, diagonal, galerkin, gather, mpi, multiply, numbering, sparse, tabulate


class NetworkBlock:
    """Its unknowns go node by node; arrays of them have a column for each network."""

    def __init__(self, matrix: PETSc.Mat, basis: PETSc.Mat, rows: NDArray) -> None:
        """`rows` has the matrix's row for each node and network, or −1 where that is not free."""
        self._matrix, self.basis, self.comm = matrix, basis, mpi(matrix)
        self.free = rows >= 0
        self.magnitude = np.abs(gather(diagonal(matrix), rows))
        """The diagonal before anything cancels in it, by which to judge rounding."""

    def multiply(self, values: NDArray) -> NDArray:
        product = multiply(self._matrix, multiply(self.basis, values))
        return multiply(self.basis, product, transpose=True).reshape(values.shape)

    def energies(self, values: NDArray) -> NDArray:
        """Return vᵢᵀ Cᵢⱼ vⱼ, on every rank."""
        count = self.free.shape[1]
        with Scope() as scope:
            basis = self._compose(0 if self.comm.rank else count, np.arange(count), values, scope)
            table = tabulate(self._matrix, basis)
        return (table + table.T) / 2

    def mode(self, column: NDArray) -> PETSc.Mat:
        """Return Σᵢⱼ cᵢ cⱼ Cᵢⱼ, with unit Dirichlet rows."""
        nodes = len(self.free)
        with Scope() as scope:
            basis = self._compose(nodes, numbering(self.comm, (nodes, 1)), column, scope)
            return galerkin(self._matrix, basis)

    def whole(self) -> PETSc.Mat:
        """Return C, with unit Dirichlet rows."""
        return galerkin(self._matrix, self.basis, self.free.shape[1])

    def _compose(self, width: int, columns: NDArray, values: ArrayLike, scope: Scope) -> PETSc.Mat:
        """Return Z times the matrix with one entry for each node and network."""
        rows = np.arange(self.free.size).reshape(self.free.shape)
        right = scope.own(sparse(self.comm, (rows.size, width), rows, columns, values))
        return scope.own(self.basis.matMult(right))
