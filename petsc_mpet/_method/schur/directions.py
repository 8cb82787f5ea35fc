"""The *correction by direction*, for the Schur complement of a strongly anisotropic solid.

A is the displacement block, S is the block of all pressures, and B couples the two. For an
isotropic solid, the Schur complement S + B A⁻¹ Bᵀ is close to Ŝ₀ = S + YᵀWY. Here W is a mass
matrix weighted by the solid's *compliance*, and Y sums the pressures that appear in the momentum
equation.

With stiff fibres or bedding, a pressure that oscillates along the stiff direction deforms the solid
by only a fraction ρ of what W predicts. Let Φ be the inverse of A's block at each node, and Φ̄ that
inverse's largest eigenvalue times the identity. Then approximately

    ρ = (B Φ̄ Bᵀ)⁻¹ B Φ Bᵀ,

and Woodbury's formula gives

    (S + YᵀWρY)⁻¹ = (I + R Q⁻¹Δ Y) Ŝ₀⁻¹,      Δ = B (Φ̄ − Φ) Bᵀ,      Q = B Φ Bᵀ + Δ (I − YR).

R = Ŝ₀⁻¹YᵀW is approximated node by node. A multigrid cycle in its place would add an error of a few
percent to components that Q⁻¹Δ has just amplified a hundredfold. The result is not symmetric.

The correction is used only if Ŝ₀⁻¹ alone needs too many *steps*: GMRES iterations that reduce a
random error to 1%. The number in each candidate of `DIRECTION_CANDIDATES` is its limit on the
steps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import ROUNDING, Scope, add, any_rank, diagonal, numbering, scale, sparse, triplets
from ..._solvers import (
    IDENTITY,
    MEDIUM,
    BlockSolver,
    Candidate,
    Convergence,
    Defaults,
    InnerSolvers,
    Operator,
    Smoothing,
    accounted,
    as_operator,
    boomeramg,
    by_options,
    estimate_convergence,
    select,
    shift,
)
from ..._system import Blocks, SchurMass
from .compliance import by_node, loads_matrix, nodal_compliances

# The correction is considered only if the eigenvalues of Φ differ by more than this factor at some
# node. In an isotropic solid, which needs no correction, they differ by up to 2 + λ/μ.
_ISOTROPIC_RATIO = 4


@dataclass(frozen=True)
class AnisotropicSchur:
    """The Schur complement as a `Block` for `select`. Its solvers are I and I + R Q⁻¹Δ Y."""

    blocks: Blocks
    compliance: SchurMass
    nodal: NDArray
    """The blocks of Φ."""
    preconditioned: Operator
    """Ŝ₀⁻¹ times the Schur complement, in which one multigrid cycle replaces A⁻¹."""
    sizes: NDArray
    """The size of each entry of the random error on which the steps are counted."""

    name = "anisotropic solid"

    @property
    def size(self) -> int:
        return self.compliance.mass.getSize()[0]

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        correction = _correction(self.blocks, self.compliance, self.nodal, options, solvers)
        return BlockSolver(IDENTITY + correction)

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        corrected = solver.operator @ self.preconditioned
        return estimate_convergence(corrected, self.sizes, self.blocks.comm, None, max_steps)


# With six steps, the outer solve takes about 25 iterations. The second limit is generous because
# the measurement omits the term of `long_waves.py`, which removes many of the slow modes that the
# correction leaves.
DIRECTION_CANDIDATES = [
    Candidate("no correction", 6, lambda block, solvers: BlockSolver(IDENTITY)),
    Candidate("a correction by direction", 50, by_options(boomeramg())),
]


def correct_for_directions(
    uncorrected: Operator,
    blocks: Blocks,
    compliance: SchurMass,
    displacement: Operator,
    solvers: InnerSolvers,
) -> Operator:
    """Return the solver `uncorrected` for Ŝ₀, with the correction if that is measured to help.

    `displacement` is the solver for A.
    """
    comm, nodal = blocks.comm, nodal_compliances(blocks)
    spectra = np.linalg.eigvalsh(nodal)
    if not any_rank(
        comm, (spectra[:, 0] > 0) & (spectra[:, -1] > _ISOTROPIC_RATIO * spectra[:, 0])
    ):
        return uncorrected

    with Scope() as scope:
        solid = scope.own(compliance.mass.ptap(scope.own(loads_matrix(blocks, compliance))))
        roots = np.sqrt(np.abs(diagonal(blocks.pressures)) + diagonal(solid))
        sizes = np.divide(blocks.free_pressures, roots, np.zeros(len(roots)), where=roots > 0)
        B = as_operator(blocks.coupling, scope)
        schur = as_operator(blocks.pressures, scope) + B @ displacement @ B.T
        block = AnisotropicSchur(blocks, compliance, nodal, uncorrected @ schur, sizes)
        selected = accounted(
            block.name, lambda: select(block, DIRECTION_CANDIDATES, solvers), solvers
        )
    return selected.solver.operator @ uncorrected


def _correction(
    blocks: Blocks, compliance: SchurMass, nodal: NDArray, options: Defaults, solvers: InnerSolvers
) -> Operator:
    """Return R Q⁻¹Δ Y. `options` are the defaults of the KSP for Q."""
    Y, R = loads_matrix(blocks, compliance), _response(blocks, compliance)
    with Scope() as temporary:
        share = 1 - diagonal(temporary.own(Y.matMult(R)))
        # The rows of B for the pressures at one node differ only by their weights in Y, so they are
        # merged into one row.
        divergence = temporary.own(Y.matMult(blocks.coupling))
        squares = (compliance.loads**2 * (blocks.loading >= 0)).sum(axis=1)
        scale(divergence, 1 / np.where(squares > 0, squares, 1))
        gradient = temporary.own(divergence.transpose(PETSc.Mat()))

        def between(tables: NDArray) -> PETSc.Mat:
            matrix = temporary.own(by_node(blocks, tables))
            return temporary.own(matrix.ptap(gradient)).duplicate(copy=True)

        largest = np.linalg.eigvalsh(nodal)[:, -1:, None] * np.eye(nodal.shape[1])
        excess, Q = between(largest - nodal), temporary.own(between(nodal))
        # I − YR is diagonal. Its square root goes on each side of Δ, to keep Q symmetric.
        stored = temporary.own(excess.duplicate(copy=True))
        scale(stored, *[np.sqrt(share.clip(0, 1))] * 2)
        add(Q, stored)
        shift(Q)
        inverse = solvers.inverse(solvers.make("directions_", Q, options))
        if not solvers.options.tune_pc("directions_"):
            inverse = Smoothing(MEDIUM, lambda: None).smoother(Q, solvers.scope).around(inverse)
    return solvers.operator(R) @ inverse @ solvers.operator(excess) @ solvers.operator(Y)


def _response(blocks: Blocks, compliance: SchurMass) -> PETSc.Mat:
    """Return R, from a small dense system among the pressures at each node."""
    members, loads = blocks.loading, compliance.loads * (blocks.loading >= 0)
    if blocks.total_pressure is not None and not blocks.fields.separate_nodes:
        members = np.hstack([members, blocks.networks])
        loads = np.pad(loads, ((0, 0), (0, blocks.networks.shape[1])))
    count, size = members.shape[1], len(blocks.free_pressures)
    place = np.full(size + 1, -1)
    place[members.ravel()] = np.arange(members.size)
    place[size] = -1
    rows, columns, values = triplets(blocks.pressures)
    columns = columns - blocks.pressures.getOwnershipRange()[0]
    i, j = place[rows], place[np.where((columns >= 0) & (columns < size), columns, size)]
    own = (i >= 0) & (i // count == j // count)
    forces = (loads * diagonal(compliance.mass)[:, None])[:, :, None]
    tables = forces * loads[:, None, :]
    tables.reshape(-1, count)[i[own], j[own] % count] += values[own]
    entries = np.einsum("njj->nj", tables)
    entries += np.where(entries != 0, ROUNDING * entries, 1)
    nodes = numbering(blocks.comm, (len(members), 1))
    return sparse(
        blocks.comm, (size, len(members)), members, nodes, np.linalg.solve(tables, forces)[..., 0]
    )
