"""The levels of aggregation multigrid for a coupled system, and the V-cycle on them.

Every level's matrix is equilibrated, so that thresholds on its entries do not depend on units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._kernels import Dropping
from ..._petsc import Scope, any_rank, mpi, release_freed_memory
from ..operators import Operator, scaling
from .coarsening import THRESHOLDS, aggregated, without_fluxes
from .equilibration import ruiz_factors
from .smoother import coupled_smoother
from .unknowns import CoupledUnknowns, moved, operator_of_copy

COARSEST_SIZE = 2000
"""Coarsening stops at this many unknowns or fewer, and such a level is solved by factorization."""

# Aggregation has stalled if it keeps more than this fraction of the unknowns.
_STALLED = 0.9
# Aggregates stay within a rank, so a level with fewer rows than this for each rank is moved to
# fewer ranks.
_ROWS_PER_RANK = 1000


class _Level(NamedTuple):
    matrix: PETSc.Mat
    unknowns: CoupledUnknowns
    prolongation: PETSc.Mat
    scales: tuple[NDArray, NDArray]
    """The row and column scale factors that equilibrate the next coarser level's matrix."""
    permutation: PETSc.Mat | None
    """The matrix that redistributes a coarse vector to fewer ranks, or None if no row moves."""


@dataclass(frozen=True)
class Hierarchy:
    """The matrices of all levels, from which cycles with different smoothers can be made."""

    levels: list[_Level]
    """All levels but the coarsest, the finest first."""
    coarsest: PETSc.Mat
    coarsest_unknowns: CoupledUnknowns
    is_symmetric: bool

    @property
    def sizes(self) -> list[int]:
        return [x.getSize()[0] for x in (*(level.matrix for level in self.levels), self.coarsest)]

    def cycle(self, coarsest: Operator | None, dropping: Dropping, scope: Scope) -> Operator:
        """Return the V-cycle. It copies what it needs, so the hierarchy may then be destroyed.

        `coarsest` is the solver for the coarsest level. If it is None, that level is only smoothed.
        """
        if coarsest is None:
            last = self.coarsest, self.coarsest_unknowns
            coarsest = coupled_smoother(*last, dropping, self.is_symmetric, scope).before
        # The finest level's smoother is built first, which lowers the peak memory of the set-up.
        smoothers = [
            coupled_smoother(x.matrix, x.unknowns, dropping, self.is_symmetric, scope)
            for x in self.levels
        ]
        cycle = coarsest
        for _, _, prolongation, (rows, columns), permutation in reversed(self.levels):
            P, moving = operator_of_copy(prolongation, scope), operator_of_copy(permutation, scope)
            correction = P @ scaling(columns) @ moving.T @ cycle @ moving @ scaling(rows) @ P.T
            cycle = smoothers.pop().around(correction)
        return cycle


def coupled_hierarchy(
    matrix: PETSc.Mat, unknowns: CoupledUnknowns, dimension: int, is_symmetric: bool, scope: Scope
) -> Hierarchy:
    """Coarsen an equilibrated matrix down to `COARSEST_SIZE` unknowns, or until that stalls."""
    comm, levels, stride = mpi(matrix), [], 1
    while (size := matrix.getSize()[0]) > COARSEST_SIZE:
        has_fluxes = any_rank(comm, unknowns.is_flux) and any_rank(comm, ~unknowns.is_flux)
        if has_fluxes:
            P, coarse, below = without_fluxes(matrix, unknowns, scope)
        else:
            P, coarse, below = aggregated(matrix, unknowns, THRESHOLDS[dimension], scope)
        coarse_size = coarse.getSize()[0]
        if not has_fluxes and coarse_size > _STALLED * size:
            break
        scales = ruiz_factors(coarse, below.is_primal, is_symmetric)
        below, permutation = below.in_units_of(scales[1]), None
        if coarse_size > COARSEST_SIZE:
            while stride < comm.size and coarse_size * stride < _ROWS_PER_RANK * comm.size:
                stride *= 2
            ranks = np.full(len(below.nodes), comm.rank // stride * stride)
            coarse, below, permutation = moved(coarse, below, ranks, scope)
        levels.append(_Level(matrix, unknowns, P, scales, permutation))
        matrix, unknowns = coarse, below
    release_freed_memory()
    return Hierarchy(levels, matrix, unknowns, is_symmetric)
