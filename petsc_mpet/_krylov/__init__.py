"""Solving until every field is right.

Takes `Tolerances` and a `System`, which is an operator with a preconditioner and the fields'
`Layout`. Gives a solution whose error is estimated or measured field by field, or a reason for
there being none. It knows of no KSP.
"""

from .cache import SolveCache, SystemRecord
from .gmres import plain_gmres
from .iteration import Limits, Monitor, Result, solve_to_tolerance
from .system import PCInfo, System
from .tolerances import NewtonStart, Tolerances
