"""General solvers, and ways to make one from others. Nothing here knows of poroelasticity.

Takes PETSc matrices. Gives an `Operator`, which approximates an inverse and has a transpose.
"""

from .composite import block_factorization, kronecker, subspace_correction
from .incomplete import StableICC
from .inner import Defaults, InnerSolvers, boomeramg, install_levels, use_context
from .local_motions import LocalMotions
from .multigrid import Level, TwoLevel
from .nodal import hierarchy, is_large, nodal_multigrid
from .operators import IDENTITY, Operator, as_operator, in_blocks, logged, restriction, scaling
from .selection import Candidate, Convergence, Selected, estimate_convergence, select
from .singular import projection, shift
