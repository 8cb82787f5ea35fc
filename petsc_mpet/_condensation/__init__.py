"""Systems with other unknowns or another numbering, brought to (u, p₀, p₁, …).

Takes the KSP's operator and its front end. Gives the matrix that the method works on, and wraps
the method's preconditioner into one for the operator.
"""

from .core import Core
from .renumbering import renumbering_for
from .step import Action
