"""When a block is small enough to factor."""

from .versions import has_package

CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
QUICKLY = {1: 10**6, 2: 3 * 10**5, 3: 5 * 10**4}
"""Unknowns, by dimension, that MUMPS factors in about the time of the solve that it helps."""
AT_ALL = {1: 10**7, 2: 3 * 10**6, 3: 5 * 10**5}
"""Those whose factor fits in ten gigabytes or so."""


def is_factorable(size: int, dimension: int, limits: dict[int, int]) -> bool:
    return size <= limits.get(dimension, 0) and has_package("mumps")
