"""GMRES with a stopping rule that controls the error of each field.

`solve_to_tolerance` takes a `System` (an operator, its preconditioner and the fields' layout) and
`Tolerances`. It returns a solution whose error is estimated or measured field by field, or the
reason why the solve failed. Nothing in this package depends on a KSP.

Notation: A is the operator, B the preconditioner, r = b − Ax the true residual and z = Br the
preconditioned residual. An array of "norms" has one 2-norm for each field. Such arrays are reduced
over all ranks, and every branch in this package depends only on values that all ranks share.

Begin reading at `solve.py`. "The stopping rule" in docs/accuracy.md has the mathematics.
"""

from .cache import SolveCache, SystemRecord
from .gmres import plain_gmres
from .iteration import Monitor
from .limits import Limits
from .result import Result
from .solve import solve_to_tolerance
from .system import PCInfo, System
from .tolerances import NewtonStart, Tolerances
