"""The front end for legacy FEniCS and DOLFINx.

Takes the form that the user gave to `set_form`, and gives a `FrontEnd` from it and its spaces.
"""

from .problem import FEniCSProblem, has_form, set_form

__all__ = ["FEniCSProblem", "has_form", "set_form"]
