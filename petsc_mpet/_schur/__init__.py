"""The pressures' Schur complement S + B A⁻¹ Bᵀ.

Takes the `Blocks` and the solid's `Compliance`. Gives the block that is left for the networks and,
with a solver for that, one for all pressures.
"""

from .compliance import estimate_compliance
from .confinement import correct_for_confinement
from .elimination import Elimination, PressureSolver, needs_elimination

__all__ = [
    "Elimination",
    "PressureSolver",
    "correct_for_confinement",
    "estimate_compliance",
    "needs_elimination",
]
