"""The coarser displacement spaces, without the functions that break a Dirichlet condition."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    Scope,
    kron_identity,
    mpi,
    multiply,
    repeated,
    scale,
    scatter,
    submatrix,
)
from .._system import Blocks, Prolongation, moving_nodes

# A coarse function this small at the Dirichlet nodes is zero there, but for rounding.
_VANISHES = 1e-10
# A rate of decay that leaves nothing of a hat function but its peak.
_SHARPNESS = 256


@dataclass(frozen=True)
class Level:
    """A space of nodes that can move, and its embedding P⊗I in the one above."""

    nodal: PETSc.Mat
    """P."""
    width: int
    """The size of I."""
    free: NDArray
    """Which of this level's unknowns are."""

    def embedding(self) -> PETSc.Mat:
        """Return P⊗I with its entries, and without the columns that are not free."""
        matrix = kron_identity(self.nodal, self.width)
        scale(matrix, columns=self.free)
        return matrix

    def sample(self, motions: NDArray) -> NDArray:
        """Return the rows of `motions` on this level, from the fine nodes where each hat peaks."""
        starts, columns, weights = self.nodal.getValuesCSR()
        with Scope() as scope:
            nodal = scope.own(self.nodal.duplicate())
            nodal.setValuesCSR(starts, columns, np.exp(-_SHARPNESS * np.abs(weights - 1)))
            nodal.assemble()
            peaks = scope.own(repeated(nodal, self.width))
            count = multiply(peaks, np.ones(motions.shape[1]), transpose=True)
            shares = self.free / np.where(count > 0, count, 1)
            return np.array([multiply(peaks, x, transpose=True) * shares for x in motions])


def levels_of(
    prolongations: list[Prolongation], blocks: Blocks, components: int, scope: Scope
) -> list[Level]:
    """Return those beneath the displacement block, the finest first."""
    levels, kept = [], blocks.kept_displacements
    free = scatter(blocks.free_displacements, np.flatnonzero(kept), len(kept)) > 0
    for nodal, width in prolongations:
        with Scope() as temporary:
            whole = temporary.own(repeated(nodal, width))
            free = np.abs(multiply(whole, ~free, transpose=True)) < _VANISHES
        rows = np.flatnonzero(kept[::width])
        kept = moving_nodes(mpi(nodal), free.reshape(-1, components)).repeat(components)
        trimmed = scope.own(submatrix(nodal, rows, np.flatnonzero(kept[::width])))
        levels.append(Level(trimmed, width, free[kept]))
    return levels
