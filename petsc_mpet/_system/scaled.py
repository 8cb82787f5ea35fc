"""The user's operator, with the factor D on each field's equation that makes it symmetric."""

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
    mpi,
    multiply,
    multiply_sparse,
    submatrix,
    within_rank,
)
from .._report import MPETError
from .fields import Fields, Role
from .fingerprint import Fingerprint
from .row_scales import is_symmetric, row_scales

# Skewness below this fraction of a row's terms costs no iteration.
_SKEW = 1e-5
EXACT = 10 * ROUNDING
"""The fraction of a row's terms within which two products are the same."""
# With a smaller share of Dirichlet rows, a copy without their zeros costs more than it saves.
_MANY = 0.2


class ScaledOperator:
    """All that a copy of the free rows needs. `Blocks` goes on from here."""

    displacement: NDArray | None = None
    """The operator's row for each node and component of A."""
    kept_displacements: NDArray
    """Which of the fields' displacements are in A."""
    free_displacements: NDArray
    """Which of those in A are free."""
    lower: PETSc.Mat | None
    """The operator's block in the pressures' rows and A's columns."""
    pressures: PETSc.Mat
    """Its block in the pressures' rows and columns, which may be the user's own matrix."""
    networks: NDArray
    """The row of S for each node and network, or −1 where it is not free."""
    total_pressure: NDArray | None
    """The same for the total pressure."""
    row_factors: NDArray
    """The diagonal of D."""
    symmetric: bool
    """Whether the operator was symmetric as it came, but for any Dirichlet columns."""
    is_scalable: bool
    """Whether D makes it so, near enough for the solvers."""
    exactly_symmetric: bool
    """Whether its free rows and columns are so to rounding, once they are scaled."""
    has_dirichlet_columns: bool
    """Whether those have entries in free rows, as is usual outside Firedrake."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        fields: Fields,
        fingerprint: Fingerprint,
        all_nodes: bool,
        scope: Scope,
    ) -> None:
        """A leaves out the nodes that cannot move, unless it is to have `all_nodes`."""
        self.comm, self.fields, self._scope = mpi(matrix), fields, scope
        self.matrix = self._matrix = matrix
        self.diagonal = diagonal(matrix)
        self.solid, self.fixed = fingerprint.solid, fingerprint.fixed(self.diagonal)
        self.many_fixed = allreduce(self.comm, self.fixed.sum()) > _MANY * matrix.getSize()[0]
        rows = np.flatnonzero(~fingerprint.solid)
        self.free_pressures = ~self.fixed[rows]

        position = np.zeros(len(self.fixed), dtype=int)
        position[rows] = np.where(self.free_pressures, np.arange(1, len(rows) + 1), 0)
        self.networks = gather(position, fields.table(Role.NETWORK)) - 1
        self.total_pressure = None
        if fields.count(Role.TOTAL_PRESSURE):
            self.total_pressure = gather(position, fields.table(Role.TOTAL_PRESSURE)[:, 0]) - 1
        if fields.count(Role.DISPLACEMENT):
            solid = fields.table(Role.DISPLACEMENT)
            nodes = moving_nodes(self.comm, ~self.fixed[solid]) | all_nodes
            self.kept_displacements = nodes.repeat(solid.shape[1])
            self.displacement = solid[nodes]
            self.free_displacements = ~self.fixed[self.displacement.ravel()]

        self._signs = np.sign(self.diagonal)
        self.pressures, self.lower = self._extract()
        self._find_row_factors(fingerprint, rows)

    def _extract(self) -> tuple[PETSc.Mat, PETSc.Mat | None]:
        matrix, scope, rows = self._matrix, self._scope, np.flatnonzero(~self.solid)
        if self.displacement is None and not self.many_fixed:
            return as_aij(matrix, scope), None
        pressures = scope.own(submatrix(matrix, rows, rows))
        if self.displacement is None:
            return pressures, None
        return pressures, scope.own(submatrix(matrix, rows, self.displacement.ravel()))

    def free_rows(self) -> NDArray:
        """Return `displacement`, with −1 for what is fixed."""
        assert self.displacement is not None
        return np.where(self.fixed[self.displacement], -1, self.displacement)

    @cached_property
    def triangle(self) -> SymmetricBSR:
        """A within this rank, node by node."""
        return SymmetricBSR(within_rank(self._matrix), self.free_rows(), self._signs)

    def _find_row_factors(self, fingerprint: Fingerprint, rows: NDArray) -> None:
        """Find D from xᵢᵀ 𝒜ᵢⱼ xⱼ against xⱼᵀ 𝒜ⱼᵢ xᵢ for a random x."""
        probe, labels = fingerprint.probe * ~self.fixed, self.fields.labels()
        of_solid = np.zeros(len(probe))
        if self.lower is not None:
            of_solid = multiply_sparse(self._matrix, probe * self.solid, transpose=True)
        table = self._field_table(probe, of_solid * probe, rows)
        factors, self.symmetric = row_scales(table, solid=self.lower is not None)
        self.row_factors = D = factors[labels]

        mirrored = multiply_sparse(self._matrix, D * probe * ~self.solid, transpose=True)
        mirrored += factors[0] * of_solid
        self.has_dirichlet_columns = any_rank(self.comm, mirrored[self.fixed])
        image = fingerprint.of_solid + fingerprint.of_fluid
        if self.has_dirichlet_columns:
            image = multiply(self._matrix, probe)
        skew = row_errors(self.comm, mirrored / D, image, self.diagonal, labels, ~self.fixed)
        self.is_scalable = is_symmetric(factors[:, None] * table)
        self.is_scalable &= not any_rank(self.comm, skew > _SKEW)
        self.symmetric &= self.is_scalable
        self.exactly_symmetric = self.is_scalable and not any_rank(self.comm, skew > EXACT)

        negative = self.diagonal * factors[0] * self.solid * ~self.fixed < 0
        if self.is_scalable and any_rank(self.comm, negative):
            raise MPETError("Not an MPET system: the displacement block is not definite.")

    def _field_table(self, probe: NDArray, upper: NDArray, rows: NDArray) -> NDArray:
        """`upper` has the terms of the solid's row, for each column of the operator."""
        members = list(self.networks.T)
        if self.total_pressure is not None:
            members.insert(0, self.total_pressure)
        table = gram(self.pressures, members, [gather(probe[rows], field) for field in members])
        if self.lower is None or self.displacement is None:
            return table
        lower = multiply(self.lower, probe[self.displacement]) * probe[rows]
        table = np.pad(table, (1, 0))
        table[0, 0] = allreduce(self.comm, upper[self.solid].sum())
        table[0, 1:] = allreduce(self.comm, [gather(upper[rows], f).sum() for f in members])
        table[1:, 0] = allreduce(self.comm, [gather(lower, f).sum() for f in members])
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


def moving_nodes(comm: MPI.Intracomm, free: NDArray) -> NDArray:
    """Return which nodes have a free component; or all, since no solver takes an empty block."""
    return np.asarray(free.any(axis=1)) | (not any_rank(comm, free))
