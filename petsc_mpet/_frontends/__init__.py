"""Front ends: adapters that describe a user's problem to the preconditioner.

The preconditioner has to know which rows of the matrix belong to which field. It can also use mass
matrices, coordinates and coarser spaces. A `FrontEnd` supplies these from one of three sources: a
Firedrake solver (`firedrake`), a form of legacy FEniCS or DOLFINx (`fenics`), or index sets
(`index_sets`). The first two share the analysis of UFL forms in `forms`.

A finite element library is imported only after the user's program has imported it.
"""

from .choice import front_end_for, has_a_librarys_default, ksp_behind, place_for_set_ups
from .fenics import check_configured_solve, configure, set_form, solve
from .index_sets import set_fields
