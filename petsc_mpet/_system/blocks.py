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
    total,
)
from .._report import MPETError
from .fields import Fields
from .fingerprint import Fingerprint
from .row_scales import row_scales

# Assembly leaves a symmetric matrix skew by far less than this fraction of its diagonal.
_SKEW = 1e-10


class Blocks:
    """The blocks, scaled. Their Dirichlet rows and columns are not to be used."""

    coupling: PETSc.Mat | None
    """B."""
    pressures: PETSc.Mat
    """S, which is the user's own matrix where that serves as it is."""
    networks: NDArray
    """The row of S for each node and network, or −1 where it is not free."""
    total_pressure: NDArray | None
    """The same for the total pressure."""
    row_factors: NDArray
    """The diagonal of D."""
    symmetric: bool
    """Whether the operator was symmetric as it came."""

    exactly_symmetric: bool
    """Whether its Dirichlet columns were cleared as well, and its fields' blocks are symmetric."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        fields: Fields,
        fingerprint: Fingerprint,
        scope: Scope,
        temporary: Scope,
    ) -> None:
        self.comm, self.fields = mpi(matrix), fields
        self.diagonal = diagonal(matrix)
        self.solid, self.fixed = fingerprint.solid, fingerprint.fixed(self.diagonal)
        rows = np.flatnonzero(~fingerprint.solid)
        self.pressure_rows = scope.own(index_set(matrix, rows))
        self.free_pressures = ~self.fixed[rows]

        position = np.zeros(len(self.fixed), dtype=int)
        position[rows] = np.where(self.free_pressures, np.arange(1, len(rows) + 1), 0)
        self.networks = gather(position, fields.networks) - 1
        self.total_pressure = None
        if fields.total_pressure is not None:
            self.total_pressure = gather(position, fields.total_pressure) - 1

        self.pressures, self.coupling, self.displacement_rows = matrix, None, None
        if fields.displacement is not None:
            self.displacement_rows = scope.own(index_set(matrix, fields.displacement.ravel()))
            self.free_displacements = ~self.fixed[fields.displacement.ravel()]
            self.pressures = temporary.own(
                _submatrix(matrix, self.pressure_rows, self.pressure_rows)
            )
            self.coupling = scope.own(
                _submatrix(matrix, self.pressure_rows, self.displacement_rows)
            )
        self._find_row_factors(matrix, fingerprint, rows)

        probe = fingerprint.probe
        skew = multiply(matrix, probe, transpose=True) - fingerprint.of_solid - fingerprint.of_fluid
        terms = np.abs(self.diagonal) + np.abs(fingerprint.of_solid) + np.abs(fingerprint.of_fluid)
        self.exactly_symmetric = self.symmetric and not anywhere(
            self.comm, np.abs(skew) > 100 * ROUNDING * terms
        )

        weights = self.row_factors[rows] * self.free_pressures
        if self.coupling is not None:
            scale(self.pressures, -weights, self.free_pressures)
            scale(self.coupling, weights, self.free_displacements)
        elif anywhere(self.comm, weights[self.free_pressures] != -1):
            self.pressures = temporary.own(matrix.duplicate(copy=True))
            scale(self.pressures, -weights)

    @property
    def loading(self) -> NDArray:
        """The rows of S of the pressures that load the solid, by node."""
        return self.networks if self.total_pressure is None else self.total_pressure[:, None]

    def selection(self, rows: NDArray) -> PETSc.Mat:
        """Return the matrix that puts values, in the order of `rows`, at those rows of S."""
        return self._placing(rows, len(self.free_pressures))

    def _placing(self, rows: NDArray, size: int) -> PETSc.Mat:
        return sparse(self.comm, (size, rows.size), rows, numbering(self.comm, rows.shape), 1)

    def elasticity(self, matrix: PETSc.Mat, scope: Scope) -> PETSc.Mat:
        """Return A."""
        assert self.fields.displacement is not None
        block = scope.own(_submatrix(matrix, self.displacement_rows, self.displacement_rows))
        block.setBlockSize(self.fields.displacement.shape[1])
        rows = self.fields.displacement.ravel()
        scale(block, np.sign(self.diagonal[rows]))
        if self._has_dirichlet_columns:
            with Scope() as temporary:
                fixed = index_set(block, np.flatnonzero(~self.free_displacements))
                block.zeroRowsColumns(temporary.own(fixed))
        return block

    def apply_elasticity(self, matrix: PETSc.Mat, values: NDArray) -> NDArray:
        """Return A times values that are zero in Dirichlet rows, without a copy of A."""
        assert self.fields.displacement is not None
        rows = self.fields.displacement.ravel()
        product = multiply(matrix, spread(values, rows, len(self.fixed)))
        return product[rows] * np.sign(self.diagonal[rows])

    def elasticity_times(self, matrix: PETSc.Mat, factor: PETSc.Mat, scope: Scope) -> PETSc.Mat:
        """Return A times a matrix that is zero in Dirichlet rows, without a copy of A."""
        assert self.fields.displacement is not None
        rows = self.fields.displacement.ravel()
        with Scope() as temporary:
            embedding = temporary.own(self._placing(rows, len(self.fixed)))
            embedded = temporary.own(embedding.matMult(factor))
            whole = temporary.own(matrix.matMult(embedded))
            product = scope.own(whole.createSubMatrix(self.displacement_rows))
        scale(product, np.sign(self.diagonal[rows]))
        return product

    def _find_row_factors(self, matrix: PETSc.Mat, fingerprint: Fingerprint, rows: NDArray) -> None:
        """Find D from xᵢᵀ 𝒜ᵢⱼ xⱼ against xⱼᵀ 𝒜ⱼᵢ xᵢ, for a random x."""
        names = [f"network {j}" for j in range(self.fields.network_count)]
        members = list(self.networks.T)
        if self.total_pressure is not None:
            names, members = ["the total pressure", *names], [self.total_pressure, *members]
        probe = fingerprint.probe * ~self.fixed
        table = gram(self.pressures, members, [gather(probe[rows], field) for field in members])

        if self.coupling is not None and self.fields.displacement is not None:
            on_solid = probe * fingerprint.solid
            upper = multiply(matrix, on_solid, transpose=True) * probe
            # Outside Firedrake, Dirichlet rows are often cleared but not their columns.
            skew = np.abs(upper - fingerprint.of_solid * probe) > _SKEW * np.abs(self.diagonal)
            self._has_dirichlet_columns = anywhere(self.comm, skew[fingerprint.solid])
            lower = multiply(self.coupling, on_solid[self.fields.displacement]) * probe[rows]
            table, names = np.pad(table, (1, 0)), ["the displacement", *names]
            table[0, 0] = total(self.comm, upper[fingerprint.solid].sum())
            table[0, 1:] = total(self.comm, [gather(upper[rows], f).sum() for f in members])
            table[1:, 0] = total(self.comm, [gather(lower, f).sum() for f in members])

        factors, self.symmetric = row_scales(table, names, solid=self.coupling is not None)
        self.row_factors = np.full(len(self.fixed), factors[0])
        for field, factor in zip(members, factors[-len(members) :], strict=True):
            self.row_factors[rows[field[field >= 0]]] = factor
        if anywhere(self.comm, self.diagonal * factors[0] * fingerprint.solid * ~self.fixed < 0):
            raise MPETError("Not an MPET system: the displacement block is not definite.")


def _submatrix(matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS) -> PETSc.Mat:
    block = matrix.createSubMatrix(rows, columns)
    block.setBlockSizes(1, 1)
    return block
