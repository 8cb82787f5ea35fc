"""The Schur complement of a solid that is much stiffer in some directions than in others.

A wave of pressure along fibres or bedding meets only a fraction ρ of the compliance W. With D the
inverse of A's block at each node, and D̄ its largest eigenvalue, that fraction is about

    ρ = (B D̄ Bᵀ)⁻¹ B D Bᵀ.

For Ŝ₀ = S + YᵀWY, Woodbury's formula then gives

    (S + YᵀWρY)⁻¹ = (I + R Z⁻¹Δ Y) Ŝ₀⁻¹,      Δ = B (D̄ − D) Bᵀ,      Z = B D Bᵀ + (I − YR) Δ.

R = Ŝ₀⁻¹YᵀW is taken node by node. A cycle in its place would spread its own error of a few percent
over waves that Z⁻¹Δ has just amplified a hundredfold. The result is not symmetric.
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

# Isotropic solids have ratios up to 2 + λ/μ, and need nothing.
_ANISOTROPIC = 4


@dataclass(frozen=True)
class AnisotropicSchur:
    """The Schur complement as a `Block`. Its solvers are the corrections I + R Z⁻¹ Δ Y."""

    blocks: Blocks
    compliance: SchurMass
    nodal: NDArray
    preconditioned: Operator
    """Ŝ₀⁻¹ times the Schur complement, with one cycle for A⁻¹."""
    sizes: NDArray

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


# With six steps, a solve takes about 25 iterations. The trial does not include the term for long
# waves, which removes many of the slow modes that the correction leaves.
DIRECTIONS = [
    Candidate("no correction", 6, lambda block, solvers: BlockSolver(IDENTITY)),
    Candidate("a correction by direction", 50, by_options(boomeramg())),
]


def correct_for_directions(
    first: Operator,
    blocks: Blocks,
    compliance: SchurMass,
    displacement: Operator,
    solvers: InnerSolvers,
) -> Operator:
    """Return the solver of Ŝ₀, corrected if the solid is anisotropic and that is seen to help."""
    comm, nodal = blocks.comm, nodal_compliances(blocks)
    spectra = np.linalg.eigvalsh(nodal)
    if not any_rank(comm, (spectra[:, 0] > 0) & (spectra[:, -1] > _ANISOTROPIC * spectra[:, 0])):
        return first

    with Scope() as scope:
        solid = scope.own(compliance.mass.ptap(scope.own(loads_matrix(blocks, compliance))))
        roots = np.sqrt(np.abs(diagonal(blocks.pressures)) + diagonal(solid))
        sizes = np.divide(blocks.free_pressures, roots, np.zeros(len(roots)), where=roots > 0)
        B = as_operator(blocks.coupling, scope)
        schur = as_operator(blocks.pressures, scope) + B @ displacement @ B.T
        block = AnisotropicSchur(blocks, compliance, nodal, first @ schur, sizes)
        selected = accounted(block.name, lambda: select(block, DIRECTIONS, solvers), solvers)
    return selected.solver.operator @ first


def _correction(
    blocks: Blocks, compliance: SchurMass, nodal: NDArray, options: Defaults, solvers: InnerSolvers
) -> Operator:
    """Return R Z⁻¹ Δ Y."""
    Y, R = loads_matrix(blocks, compliance), _response(blocks, compliance)
    with Scope() as temporary:
        share = 1 - diagonal(temporary.own(Y.matMult(R)))
        # All pressures that load the solid have the same B, but for their loads.
        divergence = temporary.own(Y.matMult(blocks.coupling))
        squares = (compliance.loads**2 * (blocks.loading >= 0)).sum(axis=1)
        scale(divergence, 1 / np.where(squares > 0, squares, 1))
        gradient = temporary.own(divergence.transpose(PETSc.Mat()))

        def between(tables: NDArray) -> PETSc.Mat:
            matrix = temporary.own(by_node(blocks, tables))
            return temporary.own(matrix.ptap(gradient)).duplicate(copy=True)

        largest = np.linalg.eigvalsh(nodal)[:, -1:, None] * np.eye(nodal.shape[1])
        excess, Z = between(largest - nodal), temporary.own(between(nodal))
        stored = temporary.own(excess.duplicate(copy=True))
        scale(stored, *[np.sqrt(share.clip(0, 1))] * 2)
        add(Z, stored)
        shift(Z)
        inverse = solvers.inverse(solvers.make("directions_", Z, options))
        if not solvers.options.tune_pc("directions_"):
            inverse = Smoothing(MEDIUM, lambda: None).smoother(Z, solvers.scope).around(inverse)
    return solvers.operator(R) @ inverse @ solvers.operator(excess) @ solvers.operator(Y)


def _response(blocks: Blocks, compliance: SchurMass) -> PETSc.Mat:
    """Return R, from the entries between each node's own pressures."""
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
