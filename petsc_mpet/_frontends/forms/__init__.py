"""The analysis of a bilinear form, in UFL alone.

Takes the form and its spaces. Gives the role of each field.
"""

from .cell_masses import flux_form
from .elements import Nodes, complete_degree, global_embedding, local_embedding
from .moduli import Modulus, moduli_form
from .problem import FormProblem
from .roles import Space, sobolev_space
from .terms import Piece, Structure, ufl_of
