"""The front end for legacy FEniCS and DOLFINx, with the functions that their users call.

Neither library gives a PC access to the form or the function space. So the user passes the form to
`configure`, `solve` or `set_form`, which store it on the PC. At the set-up, `FEniCSProblem`
describes the fields from that form. The modules `legacy` and `dolfinx` have the assembly calls of
each library.
"""

from .configuring import configure
from .hooks import check_configured_solve, ksp_of, petsc_solver_of
from .problem import FEniCSProblem
from .solving import solve
from .table import set_form, table_of
