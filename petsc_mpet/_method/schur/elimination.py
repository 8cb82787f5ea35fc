"""The pressures' Schur complement Ŝ = S + Yᵀ W Y ≈ S + B A⁻¹ Bᵀ, and its inverse.

With G the coupling of the networks to the total pressure and T = W + M/λ its own block,
the change of variables Z: p ↦ (p₀, p) = (−T⁻¹Gᵀp, p) splits Ŝ in two:

    Ŝ⁻¹ = Z C⁻¹ Zᵀ + E T⁻¹ Eᵀ,    C = Zᵀ Ŝ Z,    E: p₀ ↦ (p₀, 0).

For constant coefficients T⁻¹Gᵀ is a row of numbers, and C has ααᵀ/(λ + 2μ) for ααᵀ/λ.
The paper's form does not eliminate: Z is p ↦ (0, p), and T = W.
"""

import numpy as np
from petsc4py import PETSc

from ..._petsc import (
    Scope,
    add,
    allreduce,
    any_rank,
    block_in,
    diagonal,
    energy,
    gather,
    gram,
    numbering,
    scale,
    scatter,
    sparse,
    submatrix,
    summed,
    triplets,
)
from ..._report import MPETError
from ..._solvers import InnerSolvers, Operator, accounted_operator, scaling
from ..._system import Blocks, NetworkBlock, SchurMass
from ..single_matrix import SSOR
from .compliance import loads_matrix

# λ ≥ μ, with room for rounding, makes M/λ at most this multiple of M/2μ.
_LARGEST_RATIO = 2.001


def needs_elimination(blocks: Blocks, compliance: SchurMass | None) -> bool:
    """Whether the paper's form, whose bounds grow with 2μ/λ, is out of its range.

    It is if λ < μ. Up to λ = 4μ it is if networks that neither store nor conduct can cancel
    most of the total pressure's M/λ, which that form does not see.
    """
    if compliance is None or blocks.total_pressure is None:
        return False
    own = gather(diagonal(blocks.pressures), blocks.total_pressure)
    solid = diagonal(compliance.mass) * compliance.loads[:, 0] ** 2
    if any_rank(blocks.comm, (own < 0) | (own > _LARGEST_RATIO * solid)):
        return True
    if not any_rank(blocks.comm, own > solid / 2):
        return False
    fields = [blocks.total_pressure, *blocks.networks.T]
    table = gram(blocks.pressures, fields, [rows >= 0 for rows in fields])
    size = np.sqrt(table.diagonal()).clip(np.finfo(float).tiny ** 0.25)
    table /= np.outer(size, size)
    return table[0, 1:] @ np.linalg.pinv(table[1:, 1:]) @ table[1:, 0] > 1 / 2


class Elimination:
    """Z and C, and E and T where there is a total pressure."""

    def __init__(
        self,
        blocks: Blocks,
        compliance: SchurMass | None,
        eliminate: bool,
        temporary: Scope,
    ) -> None:
        self.reduced = compliance is not None and (eliminate or blocks.total_pressure is None)
        """Whether C has λ + 2μ in place of λ."""
        self.total_basis = self.total_block = None
        self.total_sign = 1.0
        self.network_basis = temporary.own(blocks.selection(blocks.networks))

        schur = blocks.pressures
        if compliance is not None:
            solid = temporary.own(_solid_part(blocks, compliance))
            if self.reduced:
                schur = temporary.own(summed(blocks.pressures, solid))
            if blocks.total_pressure is not None:
                self.total_basis = temporary.own(blocks.selection(blocks.total_pressure))
                block = block_in(schur if eliminate else solid, self.total_basis)
                self.total_block = temporary.own(block)
                if eliminate:
                    _eliminate(blocks, schur, self.network_basis)
                self._make_positive(blocks)
        self.network_block = NetworkBlock(schur, self.network_basis, blocks.networks)
        self.network_block.symmetric = blocks.symmetrized is None
        if blocks.fields.separate_nodes and compliance is not None and compliance.uniform:
            # Eliminating a total pressure from another space adds a third, but harmless, term.
            basis = temporary.own(blocks.selection(blocks.networks))
            self.network_block.idealised = NetworkBlock(blocks.pressures, basis, blocks.networks)

    def parts(
        self, networks: Operator, definite: bool, solvers: InnerSolvers
    ) -> list[tuple[Operator, Operator]]:
        """Return Z and E with their solvers. If `definite`, T is taken as positive."""
        parts = [(solvers.basis(self.network_basis), networks)]
        if self.total_block is not None:

            def build() -> Operator:
                return solvers.inverse(solvers.make("total_pressure_", self.total_block, SSOR))

            description = solvers.described("total_pressure_", "SSOR")
            mass = accounted_operator("total pressure", description, build, solvers)
            sign = scaling(1.0 if definite else self.total_sign)
            parts.append((solvers.basis(self.total_basis), sign @ mass))
        return parts

    def _make_positive(self, blocks: Blocks) -> None:
        """Negate a T that is negative, as it is for −2μ/3 < λ < 0."""
        assert self.total_block is not None and blocks.total_pressure is not None
        free = blocks.total_pressure >= 0
        negative = diagonal(self.total_block) < 0
        if any_rank(blocks.comm, negative):
            if any_rank(blocks.comm, free & ~negative):
                raise MPETError(
                    "Not an MPET system: the block of the total pressure is not definite, since "
                    "1/(2 mu) + 1/lambda changes sign within the domain. Check the sign of lambda."
                )
            scale(self.total_block, np.where(free, -1.0, 1.0))
            self.total_sign = -1.0


def following_basis(blocks: Blocks) -> PETSc.Mat:
    """Return Z for S alone, in which any total pressure follows so that the volume is kept."""
    basis = blocks.selection(blocks.networks)
    if blocks.total_pressure is not None:
        _eliminate(blocks, blocks.pressures, basis)
    return basis


def _eliminate(blocks: Blocks, schur: PETSc.Mat, basis: PETSc.Mat) -> None:
    """Add −T⁻¹Gᵀ to the networks' selection, with T lumped where G is not a multiple of it."""
    total, comm, count = blocks.total_pressure, blocks.comm, blocks.networks.shape[1]
    assert total is not None
    with Scope() as scope:
        nodes, columns, values = triplets(
            scope.own(submatrix(schur, total, blocks.networks.ravel()))
        )
        lumped = gather(diagonal(schur), total)
        kept = lumped[nodes] != 0
        if not blocks.fields.separate_nodes:
            kept &= columns // count == numbering(comm, total.shape)[nodes]
        else:
            constant = scatter(1, total, len(blocks.free_pressures))
            lumped *= energy(schur, constant) / allreduce(comm, lumped.sum())
        nodes, shape = nodes[kept], basis.getLocalSize()
        weights = -values[kept] / lumped[nodes]
        add(basis, scope.own(sparse(comm, shape, total[nodes], columns[kept], weights)))


def _solid_part(blocks: Blocks, compliance: SchurMass) -> PETSc.Mat:
    """Return Yᵀ W Y."""
    with Scope() as temporary:
        return compliance.mass.ptap(temporary.own(loads_matrix(blocks, compliance)))
