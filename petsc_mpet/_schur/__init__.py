"""The pressures' Schur complement S + B A⁻¹ Bᵀ.

Takes the `Blocks` and the solid's `SchurMass`. Gives the block that is left for the networks and,
with a solver for that, one for all pressures.
"""

from .compliance import estimate_compliance
from .directions import correct_for_directions
from .elimination import Elimination, PressureSolver, needs_elimination
from .long_waves import add_long_waves
