"""The displacement's solver: p-multigrid, down to a degree-1 level under BoomerAMG.

`cycles.py` lists the smoothers that are tried in turn, and `coarse.py` the solvers of degree 1.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, any_rank, read
from ..._solvers import InnerSolvers, Level, Operator, Selected, accounted, select
from ..._system import Blocks, FrontEnd, Role, positions_in
from .block import Displacement
from .cycles import DISPLACEMENT, algebraic, as_pcmg, with_gauss_seidel
from .levels import levels_of


@dataclass(frozen=True)
class SolidSolver:
    """The solver for A, which may be kept while the solvers of the pressures are rebuilt."""

    inverse: Operator
    inverse_norm: float
    """The largest factor by which it was seen to understate an error."""
    gauss_seidel_steps: float
    """The steps that the cycle with Gauss–Seidel sweeps has needed, whether or not it was kept."""
    solvers: InnerSolvers


class Elasticity:
    """Builds the solver for A, and keeps its coarser spaces while the Dirichlet rows stay."""

    def __init__(self, front_end: FrontEnd, scope: Scope) -> None:
        self._front_end, self._scope = front_end, scope.own(Scope())
        self._pattern = np.zeros(0)
        self._levels: list[Level] = []

    @PETSc.Log.EventDecorator("MPETSetUpSolid")
    def build(
        self, blocks: Blocks, near_null_space: PETSc.NullSpace, solvers: InnerSolvers
    ) -> SolidSolver:
        options = solvers.options
        is_the_users = options.tune_pc("displacement_") or options.tune_pc("displacement_coarse_")

        def build() -> Selected:
            block = self._block(blocks, near_null_space, solvers)
            if is_the_users:
                return _as_the_options_say(block, solvers)
            return select(block, DISPLACEMENT, solvers)

        selected = accounted(Displacement.name, build, solvers)
        if not (is_the_users or selected.is_good):
            solvers.report.warn("slow", _slow(blocks))
        assert selected.convergence is not None
        is_trusted = selected.is_good and not is_the_users
        inverse_norm = 1 if is_trusted else selected.convergence.inverse_norm
        steps = selected.steps_of_first or selected.steps
        return SolidSolver(selected.solver.operator, inverse_norm, steps, solvers)

    def _block(self, blocks: Blocks, near: PETSc.NullSpace, solvers: InnerSolvers) -> Displacement:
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
            solvers.choices.clear()

        # The motions are found again with each new choice, since the mesh may have moved.
        if "motions" not in solvers.choices:
            motions = solvers.choices["motions"] = [self._motions_of(blocks, near)]
            for level in self._levels:
                motions.append(level.sample(motions[-1]))

        @cache
        def points() -> NDArray | None:
            found = positions_in(self._front_end.rigid_motions(), columns)
            return None if found is None else found[blocks.kept_displacements[::columns]]

        is_anisotropic = cache(self._front_end.is_anisotropic)
        motions, shared = solvers.choices["motions"], solvers.branch()
        return Displacement(
            blocks, self._levels, components, motions, points, is_anisotropic, shared
        )

    def _motions_of(self, blocks: Blocks, near: PETSc.NullSpace) -> NDArray:
        """Return the displacements with little or no energy, as rows."""
        rows = blocks.fields.table(Role.DISPLACEMENT).ravel()
        given = np.array([read(x)[rows] for x in (near.getVecs() if near else ())])
        motions = given if any_rank(blocks.comm, given) else self._front_end.rigid_motions()
        return motions.compress(blocks.kept_displacements, axis=1) * blocks.free_displacements


def _as_the_options_say(block: Displacement, solvers: InnerSolvers) -> Selected:
    """Build the user's solver, and measure it with any Krylov method that is round its PC."""
    if chosen := solvers.options.value("displacement_pc_type"):
        solver = (as_pcmg(block, solvers) if chosen == "mg" else None) or algebraic(block, solvers)
    else:
        solver = replace(with_gauss_seidel(block, solvers), trial=None)
    limit = DISPLACEMENT[0].limit
    name = solvers.described("displacement_", "multigrid")
    return Selected(solver, name, block.convergence(solver.operator), limit)


def _slow(blocks: Blocks) -> str:
    remedy = "Look for penalties, fibres or flat cells that are very stiff in one direction."
    if blocks.total_pressure is None:
        remedy = "If the solid is nearly incompressible, add the total pressure as an unknown."
    return (
        "Multigrid is slow on the displacement block, which is too large to factor, so the solve "
        f"will take many iterations. {remedy}"
    )
