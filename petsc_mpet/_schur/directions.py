"""The Schur complement of a solid that is much stiffer in some directions than in others.

A wave of pressure along fibres or bedding meets only a fraction ρ of the compliance W. With D the
inverse of A's block at each node, and D̄ its largest eigenvalue, that fraction is about

    ρ = (B D̄ Bᵀ)⁻¹ B D Bᵀ.

For Ŝ₀ = S + YᵀWY, Woodbury's formula then gives

    (S + YᵀWρY)⁻¹ = (I + R Z⁻¹Δ Y) Ŝ₀⁻¹,      Δ = B (D̄ − D) Bᵀ,      Z = B D Bᵀ + (I − YR) Δ.

R = Ŝ₀⁻¹YᵀW is taken node by node. A cycle in its place would spread its own error of a few percent
over waves that Z⁻¹Δ has just amplified a hundredfold. The result is not symmetric.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    AT_ALL,
    CHOLESKY,
    ROUNDING,
    SHIFT,
    InnerSolvers,
    OnArrays,
    Scope,
    Solver,
    Transposable,
    Trial,
    add,
    add_to_diagonal,
    any_rank,
    boomeramg,
    diagonal,
    first_that_serves,
    is_factorable,
    multiply,
    numbering,
    scale,
    solve,
    sparse,
    trial,
    triplets,
)
from .._report import Report
from .._system import Blocks, SchurMass
from .compliance import by_node, loads_matrix, nodal_compliances

# Isotropic solids have ratios up to 2 + λ/μ, and need nothing.
_ANISOTROPIC = 4
# With these steps on a random error, a solve takes about 25 iterations.
_MOST_STEPS = 6


class _Corrected:
    def __init__(
        self,
        first: Transposable,
        blocks: Blocks,
        compliance: SchurMass,
        nodal: NDArray,
        solvers: InnerSolvers,
    ) -> None:
        assert blocks.coupling is not None
        self._first, scope = first, solvers.scope
        self._loads = OnArrays(loads := loads_matrix(blocks, compliance), scope)
        self._rhs = scope.own(loads.createVecRight())
        self._response = OnArrays(_response(blocks, compliance), scope)
        with Scope() as temporary:
            share = 1 - diagonal(temporary.own(loads.matMult(self._response.matrix)))
            # All pressures that load the solid have the same B, but for their loads.
            divergence = temporary.own(loads.matMult(blocks.coupling))
            squares = (compliance.loads**2 * (blocks.loading >= 0)).sum(axis=1)
            scale(divergence, 1 / np.where(squares > 0, squares, 1))
            gradient = temporary.own(divergence.transpose(PETSc.Mat()))

            def between(tables: NDArray) -> PETSc.Mat:
                matrix = temporary.own(by_node(blocks, tables))
                return temporary.own(matrix.ptap(gradient)).duplicate(copy=True)

            largest = np.linalg.eigvalsh(nodal)[:, -1:, None] * np.eye(nodal.shape[1])
            self._excess = OnArrays(between(largest - nodal), scope)
            matrix = scope.own(between(nodal))
            stored = temporary.own(self._excess.matrix.duplicate(copy=True))
            scale(stored, *[np.sqrt(share.clip(0, 1))] * 2)
            add(matrix, stored)
        entries = diagonal(matrix)
        add_to_diagonal(matrix, np.where(entries > 0, SHIFT * entries, 1))
        small = is_factorable(matrix.getSize()[0], blocks.fields.dimension, AT_ALL)
        self._solver = solvers.make(
            "directions_", matrix, CHOLESKY if small else boomeramg(grid_sweeps_all=3)
        )

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._first.solve(b, x)
        loading = self._loads.multiply(x.array_r)
        missed = self._excess.solve(self._solver.solve, self._excess.multiply(loading))
        x.array_w[:] = x.array_r + self._response.multiply(missed)

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        felt = self._response.multiply(b.array_r, transpose=True)
        missed = self._excess.multiply(self._excess.solve(self._solver.solve, felt))
        self._rhs.array_w[:] = b.array_r + self._loads.multiply(missed, transpose=True)
        self._first.solveTranspose(self._rhs, x)


def correct_for_directions(
    first: Transposable,
    blocks: Blocks,
    compliance: SchurMass,
    displacement: Solver,
    solvers: InnerSolvers,
    report: Report,
) -> Transposable:
    """Return the solver of Ŝ₀, corrected if the solid is anisotropic and that is seen to help."""
    comm, nodal = blocks.comm, nodal_compliances(blocks)
    spectra = np.linalg.eigvalsh(nodal)
    if not any_rank(comm, (spectra[:, 0] > 0) & (spectra[:, -1] > _ANISOTROPIC * spectra[:, 0])):
        return first
    with Scope() as temporary:
        loads = temporary.own(loads_matrix(blocks, compliance))
        entries = np.abs(diagonal(blocks.pressures)) + diagonal(
            temporary.own(compliance.mass.ptap(loads))
        )
    sizes = np.divide(
        blocks.free_pressures, np.sqrt(entries), np.zeros(len(entries)), where=entries > 0
    )

    def measure(solver: Solver) -> Trial:
        def preconditioned(error: NDArray) -> NDArray:
            response = solve(displacement, comm, multiply(blocks.coupling, error, transpose=True))
            return solve(
                solver,
                comm,
                multiply(blocks.pressures, error) + multiply(blocks.coupling, response),
            )

        return trial(preconditioned, sizes, np.empty((0, len(sizes))), comm)

    plain = measure(first)
    if plain.steps <= _MOST_STEPS:
        return first
    candidates: list[Callable[[InnerSolvers], Transposable]] = [
        partial(_Corrected, first, blocks, compliance, nodal),
        lambda _: first,
    ]
    solver, trials = first_that_serves(candidates, measure, plain.steps, solvers)
    if solver is not first:
        steps = f"{trials[0].steps:.0f} steps on a random error in place of {plain.steps:.0f}"
        report.note(f"anisotropic solid: a correction by direction, for {steps}")
    return solver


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
