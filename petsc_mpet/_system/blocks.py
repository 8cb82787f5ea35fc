"""The user's operator, however its rows are signed and scaled, in the paper's symmetric form.

D 𝒜 = [ A  Bᵀ ]      D: one factor for each field
      [ B  −S ]      S: all pressures, in the operator's order
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    ROUNDING,
    Scope,
    anywhere,
    diagonal,
    gather,
    gram,
    index_set,
    mpi,
    multiply,
    numbering,
    scale,
    sparse,
    spread,
    submatrix,
    total,
)
from .._report import MPETError
from .fields import Fields
from .fingerprint import Fingerprint
from .nearest import Nearest, nearest_system
from .row_scales import is_symmetric, row_scales

# Skewness below this fraction of a row's terms costs no iteration.
_SKEW = 1e-5


class Blocks:
    """The blocks, scaled. Their Dirichlet rows and columns are not to be used."""

    coupling: PETSc.Mat | None
    """B."""
    lower: PETSc.Mat | None
    """The operator's own block in B's place, which is B unless the operator is skew."""
    pressures: PETSc.Mat
    """S, which is the user's own matrix where that serves as it is."""
    networks: NDArray
    """The row of S for each node and network, or −1 where it is not free."""
    total_pressure: NDArray | None
    """The same for the total pressure."""
    row_factors: NDArray
    """The diagonal of D."""
    symmetric: bool
    """Whether the operator was symmetric as it came, but for any Dirichlet columns."""
    exactly_symmetric: bool
    """Whether it was so to rounding, in all its columns."""
    nearest: Nearest | None = None
    """What the blocks are taken from, where no D makes the operator symmetric."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        fields: Fields,
        fingerprint: Fingerprint,
        scope: Scope,
        temporary: Scope,
    ) -> None:
        self.comm, self.fields, self._matrix = mpi(matrix), fields, matrix
        self.diagonal = diagonal(matrix)
        self.solid, self.fixed = fingerprint.solid, fingerprint.fixed(self.diagonal)
        rows = np.flatnonzero(~fingerprint.solid)
        self.pressure_rows = scope.own(index_set(matrix, rows))
        self.free_pressures = ~self.fixed[rows]

        position = np.zeros(len(self.fixed), dtype=int)
        position[rows] = np.where(self.free_pressures, np.arange(1, len(rows) + 1), 0)
        self.networks = gather(position, fields.networks) - 1
        self.total_pressure = self.displacement_rows = None
        if fields.total_pressure is not None:
            self.total_pressure = gather(position, fields.total_pressure) - 1
        if fields.displacement is not None:
            self.displacement_rows = scope.own(index_set(matrix, fields.displacement.ravel()))
            self.free_displacements = ~self.fixed[fields.displacement.ravel()]

        self.pressures, self.lower = self._extract(scope, temporary)
        self.coupling = self.lower
        if self._find_row_factors(fingerprint, rows):
            self._signs, factors = np.sign(self.diagonal), self.row_factors[rows]
        else:
            self.nearest = nearest_system(matrix, fields, self.fixed, temporary)
            self._matrix, self.row_factors = self.nearest.matrix, self.nearest.row_factors
            self.pressures, self.coupling = self._extract(temporary, temporary)
            self._signs, factors = np.ones(len(self.fixed)), np.ones(len(rows))

        weights = factors * self.free_pressures
        if self.lower is not None:
            scale(self.pressures, -weights, self.free_pressures)
            scale(self.lower, self.row_factors[rows] * self.free_pressures, self.free_displacements)
        elif anywhere(self.comm, weights[self.free_pressures] != -1):
            self.pressures = temporary.own(self.pressures.duplicate(copy=True))
            scale(self.pressures, -weights)

    def _extract(self, scope: Scope, temporary: Scope) -> tuple[PETSc.Mat, PETSc.Mat | None]:
        if self.displacement_rows is None:
            return self._matrix, None
        pressures = temporary.own(submatrix(self._matrix, self.pressure_rows, self.pressure_rows))
        return pressures, scope.own(
            submatrix(self._matrix, self.pressure_rows, self.displacement_rows)
        )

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
        assert self.fields.displacement is not None
        block = scope.own(submatrix(self._matrix, self.displacement_rows, self.displacement_rows))
        block.setBlockSize(self.fields.displacement.shape[1])
        rows = self.fields.displacement.ravel()
        scale(block, self._signs[rows])
        if self._has_dirichlet_columns:
            with Scope() as temporary:
                fixed = index_set(block, np.flatnonzero(~self.free_displacements))
                block.zeroRowsColumns(temporary.own(fixed))
        return block

    def free_elasticity(self, scope: Scope) -> PETSc.Mat:
        """Return A without its Dirichlet rows and columns."""
        assert self.fields.displacement is not None
        rows = self.fields.displacement.ravel()[self.free_displacements]
        with Scope() as temporary:
            free = temporary.own(index_set(self._matrix, rows))
            block = scope.own(submatrix(self._matrix, free, free))
        scale(block, self._signs[rows])
        return block

    def apply_elasticity(self, values: NDArray) -> NDArray:
        """Return A times values that are zero in Dirichlet rows, without a copy of A."""
        assert self.fields.displacement is not None
        rows = self.fields.displacement.ravel()
        product = multiply(self._matrix, spread(values, rows, len(self.fixed)))
        return product[rows] * self._signs[rows]

    def _find_row_factors(self, fingerprint: Fingerprint, rows: NDArray) -> bool:
        """Find D from xᵢᵀ 𝒜ᵢⱼ xⱼ against xⱼᵀ 𝒜ⱼᵢ xᵢ for a random x; return whether it serves."""
        probe, labels = fingerprint.probe * ~self.fixed, self.fields.labels()
        table = self._field_table(probe, rows)
        factors, self.symmetric = row_scales(table, solid=self.lower is not None)
        self.row_factors = factors[labels]

        image = multiply(self._matrix, probe) * ~self.fixed
        mirrored = multiply(self._matrix, self.row_factors * probe, transpose=True) * ~self.fixed
        typical = total(
            self.comm, [np.bincount(labels, x, len(table)) for x in (abs(image), probe)]
        )
        terms = np.abs(self.diagonal) + np.abs(image) + (typical[0] / typical[1].clip(1))[labels]
        skew = np.abs(image - mirrored / self.row_factors)
        serves = is_symmetric(factors[:, None] * table) and not anywhere(
            self.comm, skew > _SKEW * terms
        )
        self.symmetric &= serves

        # Outside Firedrake, Dirichlet rows are often cleared but not their columns.
        lifted = np.abs(fingerprint.of_solid + fingerprint.of_fluid - image) * ~self.fixed
        self._has_dirichlet_columns = anywhere(self.comm, lifted > 10 * ROUNDING * terms)
        exact = not self._has_dirichlet_columns and not anywhere(
            self.comm, skew > 10 * ROUNDING * terms
        )
        self.exactly_symmetric = self.symmetric and exact
        if serves and anywhere(
            self.comm, self.diagonal * factors[0] * self.solid * ~self.fixed < 0
        ):
            raise MPETError("Not an MPET system: the displacement block is not definite.")
        return serves

    def _field_table(self, probe: NDArray, rows: NDArray) -> NDArray:
        members = list(self.networks.T)
        if self.total_pressure is not None:
            members.insert(0, self.total_pressure)
        table = gram(self.pressures, members, [gather(probe[rows], field) for field in members])
        if self.lower is None or self.fields.displacement is None:
            return table
        on_solid = probe * self.solid
        upper = multiply(self._matrix, on_solid, transpose=True) * probe
        lower = multiply(self.lower, on_solid[self.fields.displacement]) * probe[rows]
        table = np.pad(table, (1, 0))
        table[0, 0] = total(self.comm, upper[self.solid].sum())
        table[0, 1:] = total(self.comm, [gather(upper[rows], f).sum() for f in members])
        table[1:, 0] = total(self.comm, [gather(lower, f).sum() for f in members])
        return table
