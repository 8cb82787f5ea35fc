"""The solver for the displacement block A, which is one cycle of p-multigrid.

The cycle coarsens the polynomial degree down to 1, and applies algebraic multigrid to that
*degree-1 level*. `Elasticity.build` takes the system's `Blocks` and returns a `SolidSolver`.
`DISPLACEMENT_CANDIDATES` and `DEGREE_1_LEVEL_CANDIDATES` list the candidate solvers that the set-up
tries in turn.
"""

from .coarse import DEGREE_1_LEVEL_CANDIDATES
from .cycles import DISPLACEMENT_CANDIDATES
from .levels import free_coarse_functions
from .solver import Elasticity, SolidSolver
