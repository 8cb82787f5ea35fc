"""The pressures' Schur complement S + B A⁻¹ Bᵀ.

Takes the `Blocks` and a solver for A. Gives a solver for all pressures.
"""

from .directions import DIRECTIONS
from .solver import SchurComplement
