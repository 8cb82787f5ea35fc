"""The coarse levels of the displacement's p-multigrid, with their Dirichlet conditions.

A fine unknown is *free* if it has no Dirichlet condition. A coarse basis function is free if it
vanishes at all fine unknowns that are not. A level omits the nodes that have no free component.
"""

import numpy as np
from numpy.typing import NDArray

from ..._petsc import Scope, mpi, multiply, repeated, scatter, submatrix
from ..._solvers import Level
from ..._system import Blocks, Prolongation, moving_nodes

# A coarse basis function whose values at the Dirichlet nodes sum to less than this is zero there,
# apart from rounding.
_VANISHES = 1e-10


def free_coarse_functions(prolongation: Prolongation, free: NDArray) -> NDArray:
    """Return a mask of the free coarse basis functions, given that of the `free` fine unknowns."""
    with Scope() as scope:
        return np.abs(multiply(scope.own(repeated(*prolongation)), ~free, True)) < _VANISHES


def levels_of(
    prolongations: list[Prolongation], blocks: Blocks, components: int, scope: Scope
) -> list[Level]:
    """Return the coarse levels of the displacement block, the finest first, owned by `scope`."""
    levels, kept = [], blocks.kept_displacements
    free = scatter(blocks.free_displacements, np.flatnonzero(kept), len(kept)) > 0
    for nodal, width in prolongations:
        free = free_coarse_functions(Prolongation(nodal, width), free)
        rows = np.flatnonzero(kept[::width])
        kept = moving_nodes(mpi(nodal), free.reshape(-1, components)).repeat(components)
        trimmed = scope.own(submatrix(nodal, rows, np.flatnonzero(kept[::width])))
        levels.append(Level(trimmed, width, free[kept]))
    return levels
