"""Detect mistakes that show in single rows: NaN entries, a missing equation, a zero modulus.

The checks use the operator's diagonal and its `Fingerprint`, which is its product with a random
vector. The set-up has computed both anyway.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import allreduce, any_rank, read
from .._report import MPETError
from .._system import Layout, Observation, Role


def not_finite(comm: MPI.Intracomm, values: NDArray, layout: Layout) -> str:
    """Return a phrase that counts the NaN or infinite entries of a vector in each field.

    An example is "in 3 of the 169 rows of the displacement". If all are finite, return "".
    """
    return _describe_rows(comm, ~np.isfinite(values), layout.labels, layout.names)


def check_finite(observation: Observation) -> None:
    """Raise `MPETError` if the operator has NaN or infinite entries."""
    fingerprint, names = observation.fingerprint, observation.front_end.fields.names
    is_bad = ~(np.isfinite(fingerprint.of_solid) & np.isfinite(fingerprint.of_fluid))
    if where := _describe_rows(fingerprint.comm, is_bad, observation.labels, names):
        raise MPETError(
            f"The operator has NaN or infinite entries {where}. A coefficient there is NaN, or the "
            "form divides by a coefficient that is zero, such as a modulus."
        )


def check_rows(observation: Observation, null_space: PETSc.NullSpace) -> None:
    """Raise `MPETError` if the operator has empty rows, or if its solid has no stiffness.

    An empty row is accepted if a vector of the operator's `null_space` is nonzero in that row.
    """
    fields, comm = observation.front_end.fields, observation.fingerprint.comm
    has_no_diagonal = observation.diagonal == 0
    if not any_rank(comm, has_no_diagonal):
        return

    is_empty = has_no_diagonal & (observation.fingerprint.image == 0)
    # The user has declared that the operator is singular in the rows of these vectors.
    for vector in null_space.getVecs() if null_space else ():
        is_empty &= read(vector) == 0
    is_solid = np.array([x.role is Role.DISPLACEMENT for x in fields.members])[observation.labels]
    # Outside MPET, a vector field may be a Lagrange multiplier in part of the domain. A zero
    # diagonal is then correct, and only an empty row is a mistake.
    is_soft = is_solid & (is_empty if fields.not_mpet else has_no_diagonal)
    if where := _describe_rows(comm, is_soft, observation.labels, fields.names):
        raise MPETError(
            f"The solid has no stiffness: the operator's diagonal is zero {where}. The shear "
            "modulus or Young's modulus is zero there, as it is in a Function that was never "
            "assigned, or the elastic term is missing."
        )
    if where := _describe_rows(comm, is_empty, observation.labels, fields.names):
        raise MPETError(
            f"The system is singular: the operator is empty {where}. The equation for that field "
            "is missing from the form, or all of its coefficients are zero there. Add the "
            "equation, or give those unknowns a Dirichlet condition."
        )


def _describe_rows(comm: MPI.Intracomm, marked: NDArray, labels: NDArray, names: list[str]) -> str:
    """Return a phrase that counts the `marked` rows of each field, or "" if none is marked."""
    if not any_rank(comm, marked):
        return ""
    counts, totals = allreduce(comm, [np.bincount(labels, x, len(names)) for x in (marked, None)])
    parts = [
        f"in {'all' if count == total else f'{count:.0f} of the'} {total:.0f} rows of {name}"
        for name, count, total in zip(names, counts, totals, strict=True)
        if count
    ]
    return ", and ".join(parts)
