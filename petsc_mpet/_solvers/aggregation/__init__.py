"""Smoothed aggregation multigrid for a system of several fields, which may be indefinite.

The matrix need not be symmetric, and its fields may have any units, elements and meshes.

- `unknowns.py` describes the rows of a level: their nodes and the near-null space.
- `equilibration.py` scales the matrix of a level.
- `coarsening.py` makes the next coarser level.
- `smoother.py` smooths by an incomplete factorization of the whole coupled matrix.
- `cycle.py` builds the hierarchy of levels, and the V-cycle on it.
"""

from .cycle import COARSEST_SIZE, Hierarchy, coupled_hierarchy
from .equilibration import ruiz_factors
from .smoother import coupled_smoother
from .unknowns import CoupledUnknowns, distributed
