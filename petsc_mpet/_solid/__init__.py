"""The displacement block.

Takes the `Blocks`, and a front end for the degree-1 level. Gives a KSP that applies one cycle.
"""

from .choice import DisplacementSolver
