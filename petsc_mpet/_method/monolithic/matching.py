"""Matching the equations of scalar fields with the unknowns that they determine.

A user may write the equations of fields in one space in any order, for example Darcy's law with the
porosity's test function. Multigrid restricts each equation by the transpose of its own unknown's
prolongation, so it needs Darcy's law in the pressure's rows.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from ..._petsc import gather
from ..._system import Fields


def matched_rows(fields: Fields, norms: NDArray, free: NDArray) -> NDArray | None:
    """Return a permutation of the local rows, or None if no equation has to move.

    Entry i is the row whose equation should move to row i. `free` marks the rows that are not
    Dirichlet conditions, and `norms` has the norm of the matrix block of each pair of fields.

    Among the scalar fields of one function space, the equations are ordered to maximise the product
    of the diagonal blocks' norms. That order does not depend on the scale of any field or equation.
    """
    spaces: dict[object, list[int]] = {}
    for k, field in enumerate(fields.members):
        if field.space is not None and field.rows.shape[1] == 1:
            spaces.setdefault(field.space, []).append(k)
    sources, has_moved = np.arange(len(free)), False
    for group in spaces.values():
        # A Lagrange multiplier's blocks in this table may all be zero. The tiny diagonal ensures
        # that some order has a nonzero product, without which the assignment is infeasible.
        table = norms[np.ix_(group, group)] + np.finfo(float).tiny * np.eye(len(group))
        with np.errstate(divide="ignore"):
            equations = linear_sum_assignment(-np.log(table.T))[1]
        moves = equations != np.arange(len(group))
        rows = np.hstack([fields.members[k].rows for k in group])
        rows = rows[gather(free, rows[:, moves]).all(axis=1)]  # Dirichlet rows have no equation.
        sources[rows[:, moves]] = rows[:, equations[moves]]
        has_moved |= moves.any()
    return sources if has_moved else None
