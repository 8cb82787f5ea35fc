"""Static condensation of all that is not MPET's own: fluxes, local fields and multipliers.

Takes the KSP's operator. Gives the `Blocks` of the MPET system within it and, with a solver for
that, one for the whole.
"""

from .core import Condensation
from .fluxes import Fluxes
from .local import unless_zero
from .renumbering import renumbering_for
