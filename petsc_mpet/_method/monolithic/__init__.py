"""One multigrid cycle for any coupled system, such as Stokes flow beside porous tissue.

Takes the operator, and the vector fields that have a degree-1 subspace. It needs no roles,
coefficients or symmetry.
"""

from .solver import Monolithic
