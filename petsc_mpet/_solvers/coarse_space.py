"""The solver for the Galerkin matrix of a small extra coarse space of an elasticity block.

Two such spaces exist: rigid motions times a partition of unity (`local_motions.py`), and B-splines
(`splines.py`). Each has a few percent of its block's unknowns.
"""

from petsc4py import PETSc

from .factors import CHOLESKY
from .incomplete import DENSE, Smoothing
from .inner import InnerSolvers
from .operators import Operator
from .singular import shift
from .subdomains import Points

# GAMG keeps all edges of the graph, since a threshold would make the coarser levels dense. It stops
# coarsening at 1500 unknowns, since a few large aggregates cannot represent bending.
_AGGREGATION = {"pc_type": "gamg", "pc_gamg_threshold": -1, "pc_gamg_coarse_eq_limit": 1500}


def coarse_space_solver(
    name: str, matrix: PETSc.Mat, points: Points, solvers: InnerSolvers
) -> Operator:
    """Return a Cholesky solver, or GAMG if the matrix exceeds `solvers.max_factor_size`.

    GAMG is applied between two smoothing steps with an incomplete factorization, for which `points`
    gives the nodes' coordinates. The KSP has the prefix `mpet_` + name. The matrix's diagonal is
    increased slightly in place, because the functions that span the space may be linearly
    dependent.
    """
    shift(matrix)
    if matrix.getSize()[0] <= solvers.max_factor_size:
        return solvers.inverse(solvers.make(name, matrix, CHOLESKY))
    cycle = solvers.inverse(solvers.make(name, matrix, _AGGREGATION))
    return Smoothing(DENSE, points).smoother(matrix, solvers.scope).around(cycle)
