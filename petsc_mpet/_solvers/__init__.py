"""General solvers, and ways to make one from others. Nothing here knows of poroelasticity.

Takes PETSc matrices. Gives an `Operator`, which approximates an inverse and has a transpose.
"""

from .accounts import accounted, accounted_operator, accounting, timed
from .composite import block_factorization, kronecker, subspace_correction
from .factors import CHOLESKY, LU
from .incomplete import StableICC
from .inner import InnerSolvers, install_levels, use_context
from .local_motions import LocalMotions
from .multigrid import Level, TwoLevel, v_cycle
from .nodal import hierarchy, is_large, nodal_multigrid
from .operators import IDENTITY, Operator, as_operator, in_blocks, logged, restriction, scaling
from .options import Defaults, InnerOptions, boomeramg
from .selection import BlockSolver, Candidate, Limits, Selected, by_options, limit_at, select
from .singular import projection, shift
from .trial import Convergence, estimate_convergence
