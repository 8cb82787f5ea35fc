"""The analysis of a bilinear UFL form, shared by Firedrake, legacy FEniCS and DOLFINx.

`terms` finds which fields the form couples, and `roles` decides from that which field is the
displacement, the total pressure, a flux or a network. `moduli` and `cell_masses` derive further
forms, which give the coefficients of each cell. `elements` builds interpolation matrices between
spaces. `FormProblem` combines all this into a front end, whose subclass for each library does the
assembly.
"""

from .cell_masses import flux_form
from .elements import Nodes, complete_degree, global_embedding, local_embedding
from .moduli import Modulus, moduli_form
from .problem import FormProblem
from .roles import Space, sobolev_space
from .terms import Piece, Structure, ufl_of
