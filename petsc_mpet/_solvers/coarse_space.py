"""Solving in a coarse space that is far smaller than its block: local motions, or splines."""

from petsc4py import PETSc

from .factors import CHOLESKY
from .incomplete import DENSE, Smoothing
from .inner import InnerSolvers
from .operators import Operator
from .singular import shift
from .subdomains import Points

# A threshold would make the levels dense, and a few large aggregates cannot bend.
_AGGREGATION = {"pc_type": "gamg", "pc_gamg_threshold": -1, "pc_gamg_coarse_eq_limit": 1500}


def coarse_space_solver(
    name: str, matrix: PETSc.Mat, points: Points, solvers: InnerSolvers
) -> Operator:
    """Return Cholesky's method if the matrix may be factored, and else smoothed GAMG.

    The KSP has the prefix `mpet_` + name. The matrix is shifted in place, because the functions
    that span the space may depend on each other.
    """
    shift(matrix)
    if matrix.getSize()[0] <= solvers.max_factor_size:
        return solvers.inverse(solvers.make(name, matrix, CHOLESKY))
    cycle = solvers.inverse(solvers.make(name, matrix, _AGGREGATION))
    return Smoothing(DENSE, points).smoother(matrix, solvers.scope).around(cycle)
