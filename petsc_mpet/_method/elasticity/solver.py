"""Building the solver for the displacement block A: p-multigrid, with BoomerAMG at degree 1.

The set-up tries the *candidate* solvers of `cycles.py` in turn, and those of `coarse.py` for the
degree-1 level. It measures each by its *steps*: the GMRES iterations that reduce a random error to
1%. If the user has set options of either PC, the solver follows those options instead. The *front
end*, which is the adapter to the finite element library, supplies the coarser spaces and the rigid
motions.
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
from .cycles import DISPLACEMENT_CANDIDATES, algebraic, as_pcmg, with_gauss_seidel
from .levels import levels_of


@dataclass(frozen=True)
class SolidSolver:
    """The solver for A, which may be kept while the solvers of the pressures are rebuilt."""

    inverse: Operator
    inverse_norm: float
    """The largest ‖e‖ / ‖inverse(Ae)‖ that the trial has seen for an error e.

    It can be large even for a solver that passes its trial, because GMRES removes each isolated
    slow mode in a step or two.
    """
    gauss_seidel_steps: float
    """The steps of the first candidate, the Gauss–Seidel cycle, whether or not it was chosen."""
    solvers: InnerSolvers


class Elasticity:
    """Builds the solver for A. The coarse levels are reused until the Dirichlet rows change."""

    def __init__(self, front_end: FrontEnd, scope: Scope) -> None:
        self._front_end, self._scope = front_end, scope.own(Scope())
        self._pattern = np.zeros(0)
        self._levels: list[Level] = []

    @PETSc.Log.EventDecorator("MPETSetUpSolid")
    def build(
        self, blocks: Blocks, near_null_space: PETSc.NullSpace, solvers: InnerSolvers
    ) -> SolidSolver:
        """Return the solver for A, whose KSPs belong to `solvers`, and warn if it is slow."""
        options = solvers.options
        is_set_by_user = options.tune_pc("displacement_") or options.tune_pc("displacement_coarse_")

        def build() -> Selected:
            block = self._block(blocks, near_null_space, solvers)
            if is_set_by_user:
                return _solver_from_user_options(block, solvers)
            return select(block, DISPLACEMENT_CANDIDATES, solvers)

        selected = accounted(Displacement.name, build, solvers)
        if not (is_set_by_user or selected.is_good):
            solvers.report.warn("slow", _slow_warning(blocks))
        assert selected.convergence is not None
        inverse_norm = selected.convergence.inverse_norm
        steps = selected.steps_of_first or selected.steps
        return SolidSolver(selected.solver.operator, inverse_norm, steps, solvers)

    def _block(self, blocks: Blocks, near: PETSc.NullSpace, solvers: InnerSolvers) -> Displacement:
        """Return A with its coarse levels and near-null space, as the candidates need it."""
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

        # The rigid motions are recomputed whenever the candidates are tried again, since the mesh
        # may have moved.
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
        """Return the user's near-null space, or else the rigid motions, as rows on A's unknowns."""
        rows = blocks.fields.table(Role.DISPLACEMENT).ravel()
        given = np.array([read(x)[rows] for x in (near.getVecs() if near else ())])
        motions = given if any_rank(blocks.comm, given) else self._front_end.rigid_motions()
        return motions.compress(blocks.kept_displacements, axis=1) * blocks.free_displacements


def _solver_from_user_options(block: Displacement, solvers: InnerSolvers) -> Selected:
    """Build the solver that the user's options describe, and measure it.

    The measurement includes any inner Krylov method that the user has set.
    """
    if chosen := solvers.options.value("displacement_pc_type"):
        solver = (as_pcmg(block, solvers) if chosen == "mg" else None) or algebraic(block, solvers)
    else:
        solver = replace(with_gauss_seidel(block, solvers), trial=None)
    limit = DISPLACEMENT_CANDIDATES[0].limit
    name = solvers.described("displacement_", "multigrid")
    return Selected(solver, name, block.convergence(solver.operator), limit)


def _slow_warning(blocks: Blocks) -> str:
    remedy = "Look for penalty terms, fibres or flat cells that are very stiff in one direction."
    if blocks.total_pressure is None:
        remedy = "If the solid is nearly incompressible, add the total pressure as an unknown."
    return (
        "Multigrid is slow on the displacement block, which is too large to factor, so the solve "
        f"will take many iterations. {remedy}"
    )
