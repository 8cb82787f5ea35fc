"""The displacement block.

Takes the `Blocks`, and a front end for the degree-1 level. Gives one cycle of p-multigrid for A.
"""

from .coarse import DEGREE_1_LEVEL
from .cycles import DISPLACEMENT
from .levels import free_coarse_functions
from .solver import Elasticity, SolidSolver
