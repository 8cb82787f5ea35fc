"""GMRES with a stopping rule that controls the error of each field.

`solve_to_tolerance` takes a `System` (a matrix, its preconditioner and the field of each row) and
`Tolerances`. It returns a solution whose error is estimated or measured field by field, or the
reason why the solve failed. Nothing in this package depends on a KSP.

The *accuracy guarantee* is that each field's error is below 100 `ksp_rtol` times that field's norm
in the result, and below 1e4 `ksp_rtol` times its norm in the result's change. The stopping rule has
three steps:

1. Iterate until the estimated error is small.
2. Check the backward error, which shows errors that the preconditioner hides from the estimate.
3. If the estimate is in doubt, measure the error by iterative refinement.

Notation: A is the operator, B the preconditioner, r = b − Ax the true residual and z = Br the
preconditioned residual. A superscript f, as in zᶠ, selects one field. A *cycle* is a run of GMRES
from one restart to the next. An array of "norms" has one 2-norm for each field. Such arrays are
reduced over all ranks, and every branch in this package depends only on values that all ranks
share.

Begin reading at `solve.py`. docs/explanation/stopping-rule.md has the mathematics.
"""

from .cache import SolveCache, SystemRecord
from .gmres import plain_gmres
from .iteration import Monitor
from .limits import Limits
from .result import Result
from .solve import solve_to_tolerance
from .system import PCInfo, System
from .tolerances import NewtonStart, Tolerances
