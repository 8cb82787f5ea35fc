"""Mistakes that show in single rows: NaN, a missing equation, and a modulus of zero."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import allreduce, any_rank, read
from .._report import MPETError
from .._system import Layout, Observation, Role


def not_finite(comm: MPI.Intracomm, values: NDArray, layout: Layout) -> str:
    """Return in which fields' rows these values are NaN or infinite, or "" if in none."""
    return _where(comm, ~np.isfinite(values), layout.labels, layout.names)


def check_finite(seen: Observation) -> None:
    fingerprint, names = seen.fingerprint, seen.front_end.fields.names
    is_bad = ~(np.isfinite(fingerprint.of_solid) & np.isfinite(fingerprint.of_fluid))
    if where := _where(fingerprint.comm, is_bad, seen.labels, names):
        raise MPETError(
            f"The operator has NaN or infinite entries {where}. A coefficient there is NaN, or the "
            "form divides by a coefficient that is zero, such as a modulus."
        )


def check_rows(seen: Observation, null_space: PETSc.NullSpace) -> None:
    """Refuse an operator with rows that are empty, or with a solid that has no stiffness."""
    fields, comm = seen.front_end.fields, seen.fingerprint.comm
    has_no_diagonal = seen.diagonal == 0
    if not any_rank(comm, has_no_diagonal):
        return

    is_empty = has_no_diagonal & (seen.fingerprint.image == 0)
    for vector in null_space.getVecs() if null_space else ():  # Such rows are declared singular.
        is_empty &= read(vector) == 0
    is_solid = np.array([x.role is Role.DISPLACEMENT for x in fields.members])[seen.labels]
    # In another coupled system, a vector field may be a multiplier in part of the domain.
    is_soft = is_solid & (is_empty if fields.not_mpet else has_no_diagonal)
    if where := _where(comm, is_soft, seen.labels, fields.names):
        raise MPETError(
            f"The solid has no stiffness: the operator's diagonal is zero {where}. The shear "
            "modulus or Young's modulus is zero there, as it is in a Function that was never "
            "assigned, or the elastic term is missing."
        )
    if where := _where(comm, is_empty, seen.labels, fields.names):
        raise MPETError(
            f"The system is singular: the operator is empty {where}. The equation for that field "
            "is missing from the form, or all of its coefficients are zero there. Add the "
            "equation, or give those unknowns a Dirichlet condition."
        )


def _where(comm: MPI.Intracomm, marked: NDArray, labels: NDArray, names: list[str]) -> str:
    if not any_rank(comm, marked):
        return ""
    counts, totals = allreduce(comm, [np.bincount(labels, x, len(names)) for x in (marked, None)])
    parts = [
        f"in {'all' if count == total else f'{count:.0f} of the'} {total:.0f} rows of {name}"
        for name, count, total in zip(names, counts, totals, strict=True)
        if count
    ]
    return ", and ".join(parts)
