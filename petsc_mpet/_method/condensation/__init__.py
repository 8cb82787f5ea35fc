"""Static condensation of the fields that the plain poroelastic system does not have.

These are Darcy fluxes, local fields (whose own block is a mass matrix, such as a porosity), and
global multipliers. `Condensation` takes the KSP's matrix, and returns a smaller matrix without
those fields. Given a solver for the smaller matrix, it then builds a solver for the whole.
"""

from .core import Condensation, Condensed
from .fluxes import Fluxes
from .local import unless_zero
from .renumbering import renumbering_for
