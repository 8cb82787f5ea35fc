"""The displacement block.

Takes the `Blocks`, and a front end for the degree-1 level. Gives one cycle of p-multigrid for A.
"""

from .levels import free_coarse_functions
from .solver import Elasticity
