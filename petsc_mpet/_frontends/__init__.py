"""The ways in which a user's problem arrives.

Takes a PC. Gives the `FrontEnd` that knows its matrix's fields. A finite element library is only
imported once the user's program has imported it.
"""

from .choice import front_end_for, has_a_librarys_default, ksp_behind, place_for_set_ups
from .fenics import check_configured_solve, configure, set_form, solve
from .index_sets import set_fields
