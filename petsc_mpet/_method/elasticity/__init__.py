"""The solver for the displacement block A, which is one cycle of p-multigrid.

The cycle coarsens the polynomial degree down to 1, and applies algebraic multigrid to that
*degree-1 level*. `Elasticity.build` takes the system's `Blocks` and returns a `SolidSolver`.
`DISPLACEMENT` and `DEGREE_1_LEVEL` list the candidate solvers that the set-up tries in turn.
"""

from .coarse import DEGREE_1_LEVEL
from .cycles import DISPLACEMENT
from .levels import free_coarse_functions
from .solver import Elasticity, SolidSolver
