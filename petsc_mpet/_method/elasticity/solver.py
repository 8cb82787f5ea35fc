"""The displacement's solver: p-multigrid, down to a degree-1 level under BoomerAMG.

Gauss–Seidel fails wherever one direction is much stiffer than another: in flat cells, at walls held
by a penalty, along fibres, and in dilation when λ ≫ μ. One measurement finds them all.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, allreduce, any_rank
from ..._solvers import Convergence, InnerSolvers, Level, Operator, select
from ..._system import Blocks, FrontEnd, Role
from ..candidates import ICC_SMOOTHING, ONE_SWEEP_STEPS, candidates
from .cycles import Cycles
from .levels import levels_of


class Elasticity:
    """Keeps the coarser spaces for as long as the Dirichlet rows are the same."""

    def __init__(self, front_end: FrontEnd, scope: Scope) -> None:
        self._front_end, self._scope = front_end, scope.own(Scope())
        self._pattern = np.zeros(0)
        self._levels: list[Level] = []
        self._motions: list[NDArray] = []
        self._sweeps = 1

    @PETSc.Log.EventDecorator("MPETSetUpSolid")
    def update(
        self, blocks: Blocks, near_null_space: PETSc.NullSpace, solvers: InnerSolvers
    ) -> Operator:
        assert blocks.displacement is not None
        columns = blocks.displacement.shape[1]
        components = columns if columns > 1 else blocks.fields.dimension
        pattern = np.append(blocks.kept_displacements, blocks.free_displacements)
        if any_rank(blocks.comm, not np.array_equal(pattern, self._pattern)):
            self._scope.destroy()
            with Scope() as temporary:
                prolongations = self._front_end.prolongations(temporary)
                self._levels = levels_of(prolongations, blocks, components, self._scope)
            self._pattern = pattern
            solvers.findings.clear()
        entries = blocks.diagonal[blocks.displacement]
        if solvers.findings.recall("rigid motions", entries) is None:  # The mesh may have moved.
            self._motions, self._sweeps = [self._motions_of(blocks, near_null_space)], 1
            for level in self._levels:
                self._motions.append(level.sample(self._motions[-1]))
            solvers.findings.clear()
            solvers.findings.keep("rigid motions", entries, True)
        cycles = Cycles(blocks, self._levels, components, self._motions, self._sweeps)
        ksp = self._select(cycles, blocks, solvers)
        self._sweeps = cycles.sweeps
        return solvers.inverse(ksp)

    def _select(self, cycles: Cycles, blocks: Blocks, solvers: InnerSolvers) -> PETSc.KSP:
        size = int(allreduce(blocks.comm, len(blocks.free_displacements)))
        if chosen := solvers.chose("displacement_pc_type"):
            with_icc = chosen == "mg" and self._levels
            ksp = cycles.with_icc(solvers) if with_icc else cycles.algebraic(solvers)
        elif solvers.tuned("displacement_") or solvers.tuned("displacement_coarse_"):
            ksp = cycles.with_gauss_seidel(solvers)
        else:
            block = "displacement" + " without a total pressure" * (blocks.total_pressure is None)
            tried = candidates(block, size, solvers)
            tried = [x for x in tried if self._levels or x.options is not ICC_SMOOTHING]
            is_small = size <= solvers.factor_sizes[0]

            def measure(ksp: PETSc.KSP) -> Convergence:
                if cycles.finest is not None:
                    enough = int(max(tried[0].max_steps / 2, ONE_SWEEP_STEPS + 1))
                    first = cycles.convergence(ksp, False, enough)
                    if first.steps <= ONE_SWEEP_STEPS:
                        return first
                    # The correction by direction amplifies what the cycle leaves.
                    if is_small and self._front_end.is_anisotropic():
                        return Convergence(np.inf)
                    cycles.finest.sweeps = cycles.sweeps = 2
                    if first.steps <= enough:  # A second sweep can only help.
                        return first
                return cycles.convergence(ksp, False)

            entries = blocks.diagonal[blocks.displacement]
            selected = select("displacement", tried, cycles.build, measure, entries, solvers)
            if selected.is_good:
                return selected.solver
            ksp = selected.solver
            solvers.report.warn("displacement", _slow(blocks))
        solvers.inverse_norm = cycles.convergence(ksp, True).inverse_norm
        return ksp

    def _motions_of(self, blocks: Blocks, near: PETSc.NullSpace) -> NDArray:
        """Return the displacements with little or no energy, as rows."""
        rows = blocks.fields.table(Role.DISPLACEMENT).ravel()
        given = np.array([x.array_r[rows] for x in (near.getVecs() if near else ())])
        motions = given if any_rank(blocks.comm, given) else self._front_end.rigid_motions()
        return motions.compress(blocks.kept_displacements, axis=1) * blocks.free_displacements


def _slow(blocks: Blocks) -> str:
    remedy = "Look for penalties, fibres or flat cells that are very stiff in one direction."
    if blocks.total_pressure is None:
        remedy = "If the solid is nearly incompressible, add the total pressure as an unknown."
    return (
        "Multigrid is slow on the displacement block, which is too large to factor, so the solve "
        f"will take many iterations. {remedy}"
    )
