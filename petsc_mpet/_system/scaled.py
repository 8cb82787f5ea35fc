"""The user's operator, with the factor D on each field's equation that makes it symmetric."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import SymmetricBSR
from .._petsc import (
    ROUNDING,
    Scope,
    allreduce,
    any_rank,
    as_aij,
    diagonal,
    gather,
    gram,
    multiply,
    multiply_sparse,
    submatrix,
    within_rank,
)
from .._report import MPETError
from .fields import Fields
from .fingerprint import Fingerprint
from .row_scales import is_symmetric, row_scales
from .unknowns import Unknowns, unknowns_of

# Skewness below this fraction of a row's terms costs no iteration.
_SKEW = 1e-5

EXACT = 10 * ROUNDING
"""The fraction of a row's terms within which two products are the same."""


@dataclass(frozen=True)
class ScaledOperator(Unknowns):
    """All that a copy of the free rows needs. `Blocks` adds what the block solvers need."""

    matrix: PETSc.Mat
    pressures: PETSc.Mat
    """The block in the pressures' rows and columns, which may be the user's own matrix."""
    lower: PETSc.Mat | None
    """The block in the pressures' rows and A's columns."""
    elastic_source: PETSc.Mat
    """The matrix whose rows give A, once they are multiplied by `signs`."""
    signs: NDArray
    row_factors: NDArray
    """The diagonal of D."""
    symmetric: bool
    """Whether the operator was symmetric as it came, but for any Dirichlet columns."""
    is_scalable: bool
    """Whether D makes the operator symmetric, closely enough for the solvers."""
    exactly_symmetric: bool
    """Whether D makes the free rows and columns symmetric to rounding."""
    has_dirichlet_columns: bool
    """Whether free rows have entries in Dirichlet columns, as is usual outside Firedrake."""

    @cached_property
    def triangle(self) -> SymmetricBSR:
        """A within this rank, node by node."""
        return SymmetricBSR(within_rank(self.elastic_source), self.free_rows(), self.signs)


def scaled_operator(
    matrix: PETSc.Mat, fields: Fields, fingerprint: Fingerprint, all_nodes: bool, scope: Scope
) -> ScaledOperator:
    """Find D from xᵢᵀ 𝒜ᵢⱼ xⱼ against xⱼᵀ 𝒜ⱼᵢ xᵢ for a random x, and check it in every row."""
    rows = unknowns_of(fields, diagonal(matrix), fingerprint, all_nodes)
    pressures, lower = pressure_rows(matrix, rows, scope)
    comm, labels, free = rows.comm, fields.labels(), ~rows.fixed
    probe, of_solid = fingerprint.probe * free, np.zeros(len(free))
    if lower is not None:
        of_solid = multiply_sparse(matrix, probe * rows.solid, transpose=True)
    table = _field_table(rows, pressures, lower, probe, of_solid * probe)
    factors, was_symmetric = row_scales(table, solid=lower is not None)
    D = factors[labels]

    mirrored = multiply_sparse(matrix, D * probe * ~rows.solid, transpose=True)
    mirrored += factors[0] * of_solid
    has_dirichlet_columns = any_rank(comm, mirrored[rows.fixed])
    image = multiply(matrix, probe) if has_dirichlet_columns else fingerprint.image
    skew = row_errors(comm, mirrored / D, image, rows.diagonal, labels, free)
    is_scalable = is_symmetric(factors[:, None] * table) and not any_rank(comm, skew > _SKEW)
    if is_scalable and any_rank(comm, rows.diagonal * factors[0] * rows.solid * free < 0):
        raise MPETError(
            "Not an MPET system: the displacement's block is not definite, since its diagonal has "
            "both signs. A modulus is negative in part of the domain, or a boundary term has the "
            "wrong sign."
        )
    return ScaledOperator(
        **vars(rows),
        matrix=matrix,
        pressures=pressures,
        lower=lower,
        elastic_source=matrix,
        signs=np.sign(rows.diagonal),
        row_factors=D,
        symmetric=was_symmetric and is_scalable,
        is_scalable=is_scalable,
        exactly_symmetric=is_scalable and not any_rank(comm, skew > EXACT),
        has_dirichlet_columns=has_dirichlet_columns,
    )


def pressure_rows(
    matrix: PETSc.Mat, unknowns: Unknowns, scope: Scope
) -> tuple[PETSc.Mat, PETSc.Mat | None]:
    """Return the pressures' rows of the matrix in the pressures' columns, and in those of A."""
    rows = np.flatnonzero(~unknowns.solid)
    if unknowns.displacement is None and not unknowns.many_fixed:
        return as_aij(matrix, scope), None
    pressures = scope.own(submatrix(matrix, rows, rows))
    if unknowns.displacement is None:
        return pressures, None
    return pressures, scope.own(submatrix(matrix, rows, unknowns.displacement.ravel()))


def _field_table(
    unknowns: Unknowns,
    pressures: PETSc.Mat,
    lower: PETSc.Mat | None,
    probe: NDArray,
    upper: NDArray,
) -> NDArray:
    """Return xᵢᵀ 𝒜ᵢⱼ xⱼ for all fields. `upper` has the terms of the solid's row, by column."""
    comm, members, rows = unknowns.comm, list(unknowns.networks.T), np.flatnonzero(~unknowns.solid)
    if unknowns.total_pressure is not None:
        members.insert(0, unknowns.total_pressure)
    table = gram(pressures, members, [gather(probe[rows], field) for field in members])
    if lower is None or unknowns.displacement is None:
        return table
    below = multiply(lower, probe[unknowns.displacement]) * probe[rows]
    table = np.pad(table, (1, 0))
    table[0, 0] = allreduce(comm, upper[unknowns.solid].sum())
    table[0, 1:] = allreduce(comm, [gather(upper[rows], f).sum() for f in members])
    table[1:, 0] = allreduce(comm, [gather(below, f).sum() for f in members])
    return table


def row_errors(
    comm: MPI.Intracomm,
    found: NDArray,
    image: NDArray,
    entries: NDArray,
    labels: NDArray,
    free: NDArray,
) -> NDArray:
    """Return how far each free row is from the probe's `image`, as a fraction of its terms."""
    count, sizes = int(allreduce(comm, labels.max(initial=0), MPI.MAX)) + 1, np.abs(image) * free
    sums, rows = allreduce(comm, [np.bincount(labels, x, count) for x in (sizes, free)])
    terms = np.abs(entries) + sizes + (sums / rows.clip(1))[labels]
    return np.abs(found - image) * free / terms.clip(np.finfo(float).tiny)
