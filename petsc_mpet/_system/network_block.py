"""The *network block* C: the matrix that couples the pressures of all fluid networks.

C = Zᵀ Ŝ Z is stored as its two factors, and is assembled only if a solver needs all of it. Ŝ is a
matrix on all pressures, usually the approximate Schur complement. The basis Z maps the networks'
pressures to all pressures, and may add the total pressure that they cause. Cᵢⱼ is the block of C
between networks i and j.

A *mode* is a fixed combination c of the networks, the same at every node. Its matrix Σᵢⱼ cᵢ cⱼ Cᵢⱼ
has the size of one network. An unknown is *free* if it has no Dirichlet condition.
"""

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

# Diffusion has zero row sums except beside a Dirichlet boundary, where it may cancel the storage
# term by chance. That happens at about this fraction of all nodes.
_CHANCE_FRACTION = 5e-4


def beyond_chance(comm: MPI.Intracomm, found: NDArray) -> bool:
    """Return whether the mask `found` marks more nodes than chance cancellations would explain.

    `found` is the outcome, at each node, of some test on the row sums of a network block.
    """
    return allreduce(comm, found.sum()) > _CHANCE_FRACTION * allreduce(comm, len(found))


class NetworkBlock:
    """C = Zᵀ Ŝ Z. The unknowns are ordered by node, so arrays of them are nodes × networks."""

    symmetric = True
    idealised: "NetworkBlock | None" = None
    """C without a harmless term that no change of variables decouples, if C has such a term.

    Eliminating a total pressure whose space differs from the networks' adds such a term.
    """

    def __init__(self, matrix: PETSc.Mat, basis: PETSc.Mat, rows: NDArray) -> None:
        """`matrix` is Ŝ, and `basis` is Z.

        `rows` has Ŝ's local row for each node and network, or −1 where that unknown is not free.
        """
        self.matrix, self.basis, self.comm = matrix, basis, mpi(matrix)
        self.rows, self.free = rows, rows >= 0
        self.magnitude = np.abs(gather(diagonal(matrix), rows))
        """|diag Ŝ| in these rows, which sets the scale of the rounding errors in C."""

    @property
    def size(self) -> int:
        """The number of unknowns of one network, summed over the ranks."""
        return self.basis.getSize()[1] // self.free.shape[1]

    def multiply(self, values: NDArray) -> NDArray:
        product = multiply(self.matrix, multiply(self.basis, values))
        return multiply(self.basis, product, transpose=True).reshape(values.shape)

    def energies(self, values: NDArray) -> NDArray:
        """Return the symmetric part of the table vᵢᵀ Cᵢⱼ vⱼ, on every rank.

        vᵢ is column i of `values`. A single column is used for all networks.
        """
        rows = np.arange(self.free.size).reshape(self.free.shape)
        table = gram(
            self.matrix, list(rows.T), list(np.broadcast_to(values, rows.shape).T), self.basis
        )
        return (table + table.T) / 2

    def mode_basis(self, column: NDArray) -> PETSc.Mat:
        """Return Z (c⊗I), which maps the nodal values of the mode c = `column` to all pressures."""
        nodes = len(self.free)
        rows = np.arange(self.free.size).reshape(self.free.shape)
        with Scope() as scope:
            mode = sparse(
                self.comm, (rows.size, nodes), rows, numbering(self.comm, (nodes, 1)), column
            )
            return matmul(self.basis, scope.own(mode))

    def mode(self, column: NDArray) -> PETSc.Mat:
        """Return the matrix of the mode c = `column`, with ones on the Dirichlet rows' diagonal."""
        with Scope() as scope:
            return block_in(self.matrix, scope.own(self.mode_basis(column)))

    def whole(self) -> PETSc.Mat:
        """Return C assembled, with ones on the Dirichlet rows' diagonal."""
        return galerkin(self.matrix, self.basis, self.free.shape[1])
