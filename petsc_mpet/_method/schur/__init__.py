"""The solver for the pressures' Schur complement S + B A⁻¹ Bᵀ.

A is the displacement block, S is the block of all pressures, and B couples the two.
`SchurComplement.build` takes these `Blocks` and a solver for A, and returns a solver for all
pressures. Start reading at `solver.py`.
"""

from .directions import DIRECTION_CANDIDATES
from .solver import SchurComplement
