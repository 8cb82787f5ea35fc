"""General-purpose solvers, and ways to combine them and to choose among them.

Nothing in this package depends on poroelasticity. Its input is PETSc matrices, and a *solver* is an
`Operator`: a linear map on each rank's numpy arrays that approximates a matrix's inverse, and has a
transpose.

- `operators.py` and `composite.py` define `Operator`, and combine solvers into larger ones.
- `inner.py` and `options.py` create inner KSPs with their prefixes and default options.
- `multigrid.py`, `nodal.py` and `incomplete.py` provide multigrid cycles and smoothers.
- `aggregation/` is multigrid for coupled systems of several fields, which may be indefinite.
- `local_motions.py` and `splines.py` provide extra coarse spaces for elasticity.
- `trial.py` measures how fast a solver converges, and `selection.py` uses that measurement to
  choose a solver from a list of candidates.
"""

from .accounts import accounted, accounted_operator, accounting, timed
from .aggregation import (
    COARSEST_SIZE,
    CoupledUnknowns,
    Hierarchy,
    coupled_hierarchy,
    coupled_smoother,
    distributed,
    ruiz_factors,
)
from .coarse_space import coarse_space_solver
from .composite import block_factorization, kronecker, subspace_correction
from .factors import CHOLESKY, LU
from .incomplete import DENSE, MEDIUM, SPARSE, Smoother, Smoothing
from .inner import InnerSolvers, Shell, install_levels, use_context
from .local_motions import local_motions
from .multigrid import Level, TwoLevel, v_cycle
from .nodal import hierarchy, is_large, nodal_hierarchy, nodal_multigrid
from .operators import IDENTITY, Operator, as_operator, in_blocks, logged, restriction, scaling
from .options import Defaults, InnerOptions, boomeramg
from .selection import BlockSolver, Candidate, Selected, by_options, if_factorable, if_small, select
from .singular import projection, shift
from .splines import spline_basis
from .subdomains import Points, column_centres
from .trial import MAX_STEPS, Convergence, estimate_convergence
