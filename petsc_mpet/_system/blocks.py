"""The user's operator, however its rows are signed and scaled, in the paper's symmetric form.

D 𝒜 = [ A  Bᵀ ]      D: one factor for each field
      [ B  −S ]      S: all pressures, in the operator's order
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import SymmetricBSR
from .._petsc import (
    ROUNDING,
    OffDiagonalBlock,
    Scope,
    Symmetric,
    allreduce,
    any_rank,
    diagonal,
    entries_within_rank,
    gather,
    gram,
    index_set,
    mpi,
    multiply,
    numbering,
    scale,
    sparse,
    submatrix,
)
from .._report import MPETError
from .fields import Fields, Role
from .fingerprint import Fingerprint
from .row_scales import is_symmetric, row_scales
from .symmetrized import SymmetrizedSystem, symmetrize

# Skewness below this fraction of a row's terms costs no iteration.
_SKEW = 1e-5
# With a smaller share of Dirichlet rows, a copy without their zeros costs more than it saves.
_MANY = 0.2


class Blocks:
    """The blocks, scaled. Their Dirichlet rows and columns are not to be used."""

    displacement: NDArray | None = None
    """The operator's row for each node and component of A."""
    kept_displacements: NDArray
    """Which of the fields' displacements are in A."""
    free_displacements: NDArray
    """Which of those in A are free."""
    coupling: PETSc.Mat | None
    """B."""
    lower: PETSc.Mat | None
    """The operator's own block in B's place, which is B unless the operator is skew."""
    pressures: PETSc.Mat
    """S, which is the user's own matrix where that needs no change."""
    networks: NDArray
    """The row of S for each node and network, or −1 where it is not free."""
    total_pressure: NDArray | None
    """The same for the total pressure."""
    row_factors: NDArray
    """The diagonal of D."""
    symmetric: bool
    """Whether the operator was symmetric as it came, but for any Dirichlet columns."""
    exactly_symmetric: bool
    """Whether its free rows and columns are so to rounding, once they are scaled."""
    has_dirichlet_columns: bool
    """Whether those have entries in free rows, as is usual outside Firedrake."""
    symmetrized: SymmetrizedSystem | None = None
    """What the blocks are taken from, where no D makes the operator symmetric."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        fields: Fields,
        fingerprint: Fingerprint,
        all_nodes: bool,
        scope: Scope,
        temporary: Scope,
    ) -> None:
        """A leaves out the nodes that cannot move, unless it is to have `all_nodes`."""
        self._temporary = temporary
        self.comm, self.fields = mpi(matrix), fields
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

        self.pressures, self.lower = self._extract(scope, temporary)
        self.coupling = self.lower
        if self._find_row_factors(fingerprint, rows):
            self._signs, factors = np.sign(self.diagonal), self.row_factors[rows]
        else:
            self.symmetrized = symmetrize(matrix, fields, self.fixed, temporary)
            self._matrix, self.row_factors = self.symmetrized.matrix, self.symmetrized.row_factors
            self.pressures, self.coupling = self._extract(temporary, temporary)
            self._signs, factors = np.ones(len(self.fixed)), np.ones(len(rows))

        weights = factors * self.free_pressures
        if self.lower is not None:
            scale(self.pressures, -weights, self.free_pressures)
            scale(self.lower, self.row_factors[rows] * self.free_pressures, self.free_displacements)
        elif any_rank(self.comm, weights[self.free_pressures] != -1):
            self.pressures = temporary.own(self.pressures.duplicate(copy=True))
            scale(self.pressures, -weights)

    def _extract(self, scope: Scope, temporary: Scope) -> tuple[PETSc.Mat, PETSc.Mat | None]:
        matrix, rows = self._matrix, np.flatnonzero(~self.solid)
        if self.displacement is not None:
            pressures = temporary.own(submatrix(matrix, rows, rows))
            return pressures, scope.own(submatrix(matrix, rows, self.displacement.ravel()))
        return (temporary.own(submatrix(matrix, rows, rows)) if self.many_fixed else matrix), None

    @property
    def loading(self) -> NDArray:
        """The rows of S of the pressures that load the solid, by node."""
        return self.networks if self.total_pressure is None else self.total_pressure[:, None]

    def selection(self, rows: NDArray) -> PETSc.Mat:
        """Return the matrix that puts values, in the order of `rows`, at those rows of S."""
        shape = len(self.free_pressures), rows.size
        return sparse(self.comm, shape, rows, numbering(self.comm, rows.shape), 1)

    def elasticity(self, scope: Scope) -> PETSc.Mat:
        """Return A."""
        assert self.displacement is not None
        rows = self.displacement.ravel()
        block = scope.own(submatrix(self._matrix, rows, rows))
        block.setBlockSize(self.displacement.shape[1])
        scale(block, self._signs[rows])
        if self.has_dirichlet_columns:
            with Scope() as temporary:
                fixed = index_set(block, np.flatnonzero(~self.free_displacements))
                block.zeroRowsColumns(temporary.own(fixed))
        return block

    def free_rows(self) -> NDArray:
        """Return `displacement`, with −1 for what is fixed."""
        assert self.displacement is not None
        return np.where(self.fixed[self.displacement], -1, self.displacement)

    def elastic_triangle(self, width: int, scope: Scope) -> Symmetric:
        """Return A in blocks of this width, with nothing in its Dirichlet rows and columns."""
        rows, triangle = self.free_rows().reshape(-1, width), self.triangle
        if width != triangle.width:
            triangle = SymmetricBSR(entries_within_rank(self._matrix), rows, self._signs)
        return Symmetric((triangle,), OffDiagonalBlock(self._matrix, rows, self._signs, scope))

    def triangles(self, rows: NDArray, scope: Scope) -> Symmetric:
        """Return D𝒜 in these rows and columns, which begin with the `free_rows`."""
        solid, others = np.split(rows, [len(self.free_displacements)])
        factors, entries = self.row_factors, entries_within_rank(self._matrix)
        parts = self.triangle, SymmetricBSR(entries, others[:, None], factors, before=solid)
        return Symmetric(parts, OffDiagonalBlock(self._matrix, rows, factors, scope))

    def apply_elasticity(self, values: NDArray) -> NDArray:
        """Return A times values that are zero in Dirichlet rows."""
        return self._elastic.multiply(values)

    @cached_property
    def triangle(self) -> SymmetricBSR:
        """A within this rank, node by node."""
        return SymmetricBSR(entries_within_rank(self._matrix), self.free_rows(), self._signs)

    @cached_property
    def _elastic(self) -> Symmetric:
        return self.elastic_triangle(self.triangle.width, self._temporary)

    def _find_row_factors(self, fingerprint: Fingerprint, rows: NDArray) -> bool:
        """Find D from xᵢᵀ 𝒜ᵢⱼ xⱼ against xⱼᵀ 𝒜ⱼᵢ xᵢ for a random x; return whether there is one."""
        probe, labels = fingerprint.probe * ~self.fixed, self.fields.labels()
        table = self._field_table(probe, rows)
        factors, self.symmetric = row_scales(table, solid=self.lower is not None)
        self.row_factors = factors[labels]

        mirrored = multiply(self._matrix, self.row_factors * probe, transpose=True)
        self.has_dirichlet_columns = any_rank(self.comm, mirrored[self.fixed])
        image = fingerprint.of_solid + fingerprint.of_fluid
        if self.has_dirichlet_columns:
            image = multiply(self._matrix, probe)
        image, mirrored = image * ~self.fixed, mirrored * ~self.fixed
        typical = allreduce(
            self.comm, [np.bincount(labels, x, len(table)) for x in (abs(image), probe)]
        )
        terms = np.abs(self.diagonal) + np.abs(image) + (typical[0] / typical[1].clip(1))[labels]
        skew = np.abs(image - mirrored / self.row_factors)
        is_found = is_symmetric(factors[:, None] * table) and not any_rank(
            self.comm, skew > _SKEW * terms
        )
        self.symmetric &= is_found

        self.exactly_symmetric = is_found and not any_rank(self.comm, skew > 10 * ROUNDING * terms)
        if is_found and any_rank(
            self.comm, self.diagonal * factors[0] * self.solid * ~self.fixed < 0
        ):
            raise MPETError("Not an MPET system: the displacement block is not definite.")
        return is_found

    def _field_table(self, probe: NDArray, rows: NDArray) -> NDArray:
        members = list(self.networks.T)
        if self.total_pressure is not None:
            members.insert(0, self.total_pressure)
        table = gram(self.pressures, members, [gather(probe[rows], field) for field in members])
        if self.lower is None or self.displacement is None:
            return table
        on_solid = probe * self.solid
        upper = multiply(self._matrix, on_solid, transpose=True) * probe
        lower = multiply(self.lower, on_solid[self.displacement]) * probe[rows]
        table = np.pad(table, (1, 0))
        table[0, 0] = allreduce(self.comm, upper[self.solid].sum())
        table[0, 1:] = allreduce(self.comm, [gather(upper[rows], f).sum() for f in members])
        table[1:, 0] = allreduce(self.comm, [gather(lower, f).sum() for f in members])
        return table


def moving_nodes(comm: MPI.Intracomm, free: NDArray) -> NDArray:
    """Return which nodes have a free component; or all, since no solver takes an empty block."""
    return np.asarray(free.any(axis=1)) | (not any_rank(comm, free))
