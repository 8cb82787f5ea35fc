"""The networks' block C = Zᵀ Ŝ Z, which is only formed if a solver needs all of it."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    Scope,
    allreduce,
    block_in,
    diagonal,
    galerkin,
    gather,
    gram,
    matmul,
    mpi,
    multiply,
    numbering,
    sparse,
)

# Beside a Dirichlet boundary, diffusion cancels storage by chance at about this share of nodes.
_STRAYS = 5e-4


def beyond_chance(comm: MPI.Intracomm, found: NDArray) -> bool:
    """Whether what a block's row sums show at these nodes is at more of them than chance gives."""
    return allreduce(comm, found.sum()) > _STRAYS * allreduce(comm, len(found))


class NetworkBlock:
    """Its unknowns go node by node; arrays of them have a column for each network."""

    symmetric = True
    idealised: "NetworkBlock | None" = None
    """The block without a term that no P decouples but that does no harm, if it has one."""

    def __init__(self, matrix: PETSc.Mat, basis: PETSc.Mat, rows: NDArray) -> None:
        """`rows` has the matrix's row for each node and network, or −1 where that is not free."""
        self.matrix, self.basis, self.comm = matrix, basis, mpi(matrix)
        self.rows, self.free = rows, rows >= 0
        self.magnitude = np.abs(gather(diagonal(matrix), rows))
        """The diagonal before anything cancels in it, by which to judge rounding."""

    @property
    def size(self) -> int:
        """The unknowns of one network, on all ranks."""
        return self.basis.getSize()[1] // self.free.shape[1]

    def multiply(self, values: NDArray) -> NDArray:
        product = multiply(self.matrix, multiply(self.basis, values))
        return multiply(self.basis, product, transpose=True).reshape(values.shape)

    def energies(self, values: NDArray) -> NDArray:
        """Return vᵢᵀ Cᵢⱼ vⱼ, on every rank."""
        rows = np.arange(self.free.size).reshape(self.free.shape)
        table = gram(
            self.matrix, list(rows.T), list(np.broadcast_to(values, rows.shape).T), self.basis
        )
        return (table + table.T) / 2

    def mode_basis(self, column: NDArray) -> PETSc.Mat:
        """Return Z (c⊗I)."""
        nodes = len(self.free)
        rows = np.arange(self.free.size).reshape(self.free.shape)
        with Scope() as scope:
            mode = sparse(
                self.comm, (rows.size, nodes), rows, numbering(self.comm, (nodes, 1)), column
            )
            return matmul(self.basis, scope.own(mode))

    def mode(self, column: NDArray) -> PETSc.Mat:
        """Return Σᵢⱼ cᵢ cⱼ Cᵢⱼ, with unit Dirichlet rows."""
        with Scope() as scope:
            return block_in(self.matrix, scope.own(self.mode_basis(column)))

    def whole(self) -> PETSc.Mat:
        """Return C, with unit Dirichlet rows."""
        return galerkin(self.matrix, self.basis, self.free.shape[1])
