"""The front end for legacy FEniCS and DOLFINx.

Takes the form that the user gave to `configure`, `solve` or `set_form`, and gives a `FrontEnd` from
it and its spaces.
"""

from .configuring import configure
from .problem import FEniCSProblem
from .solving import solve
from .table import set_form, table_of
from .watching import check_configured_solve, held_by, ksp_of
