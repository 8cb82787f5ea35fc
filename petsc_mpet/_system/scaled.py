"""The user's matrix 𝒜, together with the row scaling Λ that makes it symmetric.

Λ is diagonal, with one factor for each field's equation. 𝒜ᵢⱼ is the block between fields i and j,
and A is the displacement block. A row is *free* if it is not a Dirichlet condition. The *probe* is
the fixed random vector of the matrix's `Fingerprint`.
"""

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

# An asymmetry below this fraction of the size of a row's terms does not add iterations.
_MAX_ASYMMETRY = 1e-5

EXACT = 10 * ROUNDING
"""Two products are equal to rounding if they differ by this fraction of a row's terms or less."""


@dataclass(frozen=True)
class ScaledOperator(Unknowns):
    """The matrix, Λ, and the submatrices in the pressures' rows, which are not yet scaled.

    This is enough to make the Krylov method's copy of the free rows. The subclass `Blocks` adds
    what the solvers of the blocks need.
    """

    matrix: PETSc.Mat
    pressures: PETSc.Mat
    """The block in the pressures' rows and columns, which may be the user's own matrix."""
    lower: PETSc.Mat | None
    """The block in the pressures' rows and A's columns, or None without a displacement."""
    elastic_source: PETSc.Mat
    """The matrix from which A is extracted."""
    signs: NDArray
    """The factor ±1 on each row of `elastic_source` that makes A's diagonal positive."""
    row_factors: NDArray
    """The diagonal of Λ."""
    symmetric: bool
    """Whether 𝒜 is symmetric without any scaling, apart from entries in Dirichlet columns."""
    is_scalable: bool
    """Whether Λ𝒜 is close enough to symmetric for solvers that assume symmetry."""
    exactly_symmetric: bool
    """Whether Λ makes the free rows and columns symmetric to rounding."""
    has_dirichlet_columns: bool
    """Whether free rows have entries in Dirichlet columns, as is usual outside Firedrake."""

    @cached_property
    def triangle(self) -> SymmetricBSR:
        """A's couplings within this rank, stored as one triangle with a block for each node."""
        return SymmetricBSR(within_rank(self.elastic_source), self.free_rows(), self.signs)


def scaled_operator(
    matrix: PETSc.Mat, fields: Fields, fingerprint: Fingerprint, all_nodes: bool, scope: Scope
) -> ScaledOperator:
    """Find Λ, and check in every row how nearly symmetric it makes the matrix.

    Λ comes from comparing xᵢᵀ 𝒜ᵢⱼ xⱼ with xⱼᵀ 𝒜ⱼᵢ xᵢ, where x is the probe. If `all_nodes` is
    false, A omits the nodes at which all components of the displacement are prescribed.
    """
    rows = unknowns_of(fields, diagonal(matrix), fingerprint, all_nodes)
    pressures, lower = pressure_rows(matrix, rows, scope)
    comm, labels, free = rows.comm, fields.labels(), ~rows.fixed
    probe, of_solid = fingerprint.probe * free, np.zeros(len(free))
    if lower is not None:
        of_solid = multiply_sparse(matrix, probe * rows.solid, transpose=True)
    table = _field_table(rows, pressures, lower, probe, of_solid * probe)
    factors, was_symmetric = row_scales(table, solid=lower is not None)
    scales = factors[labels]

    transposed = multiply_sparse(matrix, scales * probe * ~rows.solid, transpose=True)
    transposed += factors[0] * of_solid
    has_dirichlet_columns = any_rank(comm, transposed[rows.fixed])
    image = multiply(matrix, probe) if has_dirichlet_columns else fingerprint.image
    asymmetry = row_errors(comm, transposed / scales, image, rows.diagonal, labels, free)
    is_scalable = is_symmetric(factors[:, None] * table) and not any_rank(
        comm, asymmetry > _MAX_ASYMMETRY
    )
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
        row_factors=scales,
        symmetric=was_symmetric and is_scalable,
        is_scalable=is_scalable,
        exactly_symmetric=is_scalable and not any_rank(comm, asymmetry > EXACT),
        has_dirichlet_columns=has_dirichlet_columns,
    )


def pressure_rows(
    matrix: PETSc.Mat, unknowns: Unknowns, scope: Scope
) -> tuple[PETSc.Mat, PETSc.Mat | None]:
    """Return the pressures' diagonal block, and the block in their rows and A's columns."""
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
    """Return the table xᵢᵀ 𝒜ᵢⱼ xⱼ for all pairs of fields, where x is the probe.

    Field 0 is the displacement, if there is one. `upper` is the entrywise product of x and 𝒜ᵀx₀,
    whose sum over field j is the table's entry (0, j).
    """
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
    """Return |found − image| in each free row, relative to the size of that row's terms.

    `image` is the matrix times the probe. The size of a row's terms is estimated from its diagonal
    entry in `entries`, its entry of `image`, and the mean magnitude of `image` in its field.
    """
    count, sizes = int(allreduce(comm, labels.max(initial=0), MPI.MAX)) + 1, np.abs(image) * free
    sums, rows = allreduce(comm, [np.bincount(labels, x, count) for x in (sizes, free)])
    terms = np.abs(entries) + sizes + (sums / rows.clip(1))[labels]
    return np.abs(found - image) * free / terms.clip(np.finfo(float).tiny)
