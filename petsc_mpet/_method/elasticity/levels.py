"""The coarser displacement spaces, without the functions that break a Dirichlet condition."""

import numpy as np
from numpy.typing import NDArray

from ..._petsc import Scope, mpi, multiply, repeated, scatter, submatrix
from ..._solvers import Level
from ..._system import Blocks, Prolongation, moving_nodes

# A coarse function this small at the Dirichlet nodes is zero there, but for rounding.
_VANISHES = 1e-10


def free_coarse_functions(prolongation: Prolongation, free: NDArray) -> NDArray:
    """Return which of them vanish at all fine unknowns that are not `free`."""
    with Scope() as scope:
        return np.abs(multiply(scope.own(repeated(*prolongation)), ~free, True)) < _VANISHES


def levels_of(
    prolongations: list[Prolongation], blocks: Blocks, components: int, scope: Scope
) -> list[Level]:
    """Return those beneath the displacement block, the finest first."""
    levels, kept = [], blocks.kept_displacements
    free = scatter(blocks.free_displacements, np.flatnonzero(kept), len(kept)) > 0
    for nodal, width in prolongations:
        free = free_coarse_functions(Prolongation(nodal, width), free)
        rows = np.flatnonzero(kept[::width])
        kept = moving_nodes(mpi(nodal), free.reshape(-1, components)).repeat(components)
        trimmed = scope.own(submatrix(nodal, rows, np.flatnonzero(kept[::width])))
        levels.append(Level(trimmed, width, free[kept]))
    return levels
