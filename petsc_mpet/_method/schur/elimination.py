"""The approximate Schur complement Ŝ of the pressures, and the elimination of the total pressure.

A is the displacement block, S is the block of all pressures, and B couples the two. Then

    Ŝ = S + Yᵀ W Y ≈ S + B A⁻¹ Bᵀ,

where W is a mass matrix weighted by the solid's *compliance*, and Y sums the pressures that appear
in the momentum equation. The pressures are the total pressure p₀, if any, and the fluid networks'
p. Let M be the mass matrix, μ and λ the Lamé parameters, and α the Biot coefficients. With p₀, W is
M/2μ.

In Ŝ, let T = W + M/λ be the block of p₀, and G the coupling of the networks to p₀. The bases
Z p = (−T⁻¹Gᵀp, p) and Z₀ p₀ = (p₀, 0) are Ŝ-orthogonal, so

    Ŝ⁻¹ = Z C⁻¹ Zᵀ + Z₀ T⁻¹ Z₀ᵀ,      C = Zᵀ Ŝ Z.

C is the *network block*. For constant coefficients T⁻¹Gᵀ is a row of numbers, and C is the
networks' block of S with ααᵀ/(λ + 2μ) in place of ααᵀ/λ.

The *paper's form* does not eliminate p₀, and has Z p = (0, p) and T = W. It is the preconditioner
(4.23) of Piersanti et al., "Parameter robust preconditioning by congruence for multiple-network
poroelasticity", where the networks' block of S is (4.13).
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

# If λ ≥ μ, then M/λ is at most twice M/2μ. The last digit allows for rounding.
_LARGEST_RATIO = 2.001


def needs_elimination(blocks: Blocks, compliance: SchurMass | None) -> bool:
    """Return whether the paper's form, whose condition number grows with 2μ/λ, would be slow.

    It is slow if λ < μ. For λ < 4μ it is also slow if networks with hardly any storage or
    conductivity can cancel most of the total pressure's term M/λ, since that form ignores G.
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
    """The matrices Z and C, and Z₀ and T if there is a total pressure.

    They are `network_basis`, `network_block`, `total_basis` and `total_block`. `temporary` owns
    them. If `eliminate` is false, they are those of the paper's form.
    """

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
            solid = temporary.own(_compliance_term(blocks, compliance))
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
            # If p₀ has another function space than the networks, eliminating it adds a term to C
            # that is neither a Laplacian nor a mass matrix. That term is harmless, so the test of
            # whether the networks can be decoupled may use the block without it.
            basis = temporary.own(blocks.selection(blocks.networks))
            self.network_block.idealised = NetworkBlock(blocks.pressures, basis, blocks.networks)

    def parts(
        self, networks: Operator, definite: bool, solvers: InnerSolvers
    ) -> list[tuple[Operator, Operator]]:
        """Return the pairs (Z, solver for C) and (Z₀, solver for T) for `subspace_correction`.

        `networks` is the solver for C. If `definite` is true, a negative T is replaced by −T.
        """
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
        """Negate T if it is negative, as it is for −2μ/3 < λ < 0, and record the sign."""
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


def volume_preserving_basis(blocks: Blocks) -> PETSc.Mat:
    """Return Z for S in place of Ŝ. In its span p₀ = −α·p, so the solid's volume is unchanged."""
    basis = blocks.selection(blocks.networks)
    if blocks.total_pressure is not None:
        _eliminate(blocks, blocks.pressures, basis)
    return basis


def _eliminate(blocks: Blocks, schur: PETSc.Mat, basis: PETSc.Mat) -> None:
    """Add the total pressure's rows −T⁻¹Gᵀ to `basis`, with T and G taken from `schur`.

    If p₀ and the networks share their nodes, G is a multiple of T, and their diagonals give the
    quotient. Otherwise T is lumped.
    """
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


def _compliance_term(blocks: Blocks, compliance: SchurMass) -> PETSc.Mat:
    """Return Yᵀ W Y."""
    with Scope() as temporary:
        return compliance.mass.ptap(temporary.own(loads_matrix(blocks, compliance)))
