"""General solvers, and ways to make one from others. Nothing here knows of poroelasticity.

Takes PETSc matrices. Gives an `Operator`, which approximates an inverse and has a transpose.
"""

from .accounts import accounted, accounted_operator, accounting, timed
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
