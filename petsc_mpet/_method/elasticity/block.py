"""The displacement's block A, with the levels of p-multigrid that all of its smoothers share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, Symmetric, allreduce, detach, diagonal_matrix, scale
from ..._solvers import (
    MAX_STEPS,
    BlockSolver,
    Convergence,
    Defaults,
    InnerSolvers,
    Level,
    Operator,
    Points,
    as_operator,
    column_centres,
    estimate_convergence,
)
from ..._system import Blocks
from .coarse import algebraic_solver, attach

# In an anisotropic solid, the Schur complement's correction by direction amplifies the error that a
# cycle leaves. Steps beyond this number then count threefold.
_ANISOTROPIC_STEPS = 2


class Hierarchy(NamedTuple):
    matrices: list[Symmetric]
    """A, and its Galerkin product on each further level above degree 1."""
    points: list[Points]
    """The positions of the nodes of each of these matrices."""
    degree_1_solver: Operator
    """The solver of the degree-1 level, which is A itself if A has no lower degree."""


@dataclass(frozen=True)
class Displacement:
    """The displacement's block A as a `Block`."""

    blocks: Blocks
    levels: list[Level]
    """The spaces of lower degree, the finest first."""
    components: int
    motions: list[NDArray]
    """The displacements with little or no energy, as rows, in the block and on each level."""
    points: Points
    """The positions of the block's nodes."""
    is_anisotropic: Callable[[], bool]
    shared: InnerSolvers
    """Owns the hierarchy, which outlasts the candidates that are rejected."""

    name = "displacement"

    @property
    def size(self) -> int:
        return int(allreduce(self.blocks.comm, len(self.blocks.free_displacements)))

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        matrix = self.blocks.elasticity(solvers.scope)
        attach(self.motions[0], matrix, solvers.scope)
        ksp = solvers.make("displacement_", matrix, options)
        return BlockSolver(solvers.inverse(ksp), ksp)

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        """Measure the PC alone, without any Krylov method that the user has put round it."""
        if solver.ksp is None:
            return self.convergence(solver.operator, max_steps)
        with Scope() as scope:
            pc = as_operator(solver.ksp.getOperators()[0], scope, solver.ksp.pc.apply)
            return self.convergence(pc, max_steps)

    def convergence(self, inverse: Operator, max_steps: int = MAX_STEPS) -> Convergence:
        blocks, sizes = self.blocks, 1.0 * self.blocks.free_displacements
        A = Operator(blocks.apply_elasticity, blocks.apply_elasticity)
        found = estimate_convergence(inverse @ A, sizes, blocks.comm, self.motions[0], max_steps)
        if found.steps > _ANISOTROPIC_STEPS and self.is_anisotropic():
            return found._replace(steps=3 * found.steps - 2 * _ANISOTROPIC_STEPS)
        return found

    def operator_for_ksp(self, solvers: InnerSolvers) -> PETSc.Mat:
        """Return A if the user's Krylov method multiplies by it, or else any matrix of its size."""
        if solvers.options.value("displacement_ksp_type"):
            return self.blocks.elasticity(solvers.scope)
        entries = np.abs(self.blocks.diagonal[self.blocks.displacement]).ravel()
        return solvers.scope.own(diagonal_matrix(self.blocks.comm, entries))

    def hierarchy(self, solvers: InnerSolvers) -> Hierarchy:
        """Return the hierarchy, and count its KSPs among those of a candidate's `solvers`."""
        hierarchy = self._hierarchy
        solvers.adopt(self.shared)
        return hierarchy

    @cached_property
    def _hierarchy(self) -> Hierarchy:
        blocks, levels, scope = self.blocks, self.levels, self.shared.scope
        width = levels[0].width if levels else blocks.triangle.width
        matrices, points = [blocks.elastic_triangle(width, scope)], [self.points]
        with Scope() as temporary:
            matrix, free = (
                None if levels else blocks.elasticity(temporary),
                blocks.free_displacements,
            )
            for level, below in zip(levels, [*levels[1:], None], strict=False):
                matrix, free = matrices[-1].galerkin(level.nodal), level.free
                scale(matrix, free, free)
                matrix = temporary.own(detach(matrix, self.components))
                points.append(partial(points_on, level, points[-1]))
                if below is not None:
                    matrices.append(Symmetric.of(matrix, free, below.width, scope))
            given = matrix, free, self.motions[-1], points[-1], self.shared
            return Hierarchy(
                matrices, points, algebraic_solver("displacement_coarse_", *given).operator
            )


def points_on(level: Level, fine: Points) -> NDArray | None:
    """Return the positions of a level's nodes, from those of the level above."""
    return None if (points := fine()) is None else column_centres(level.nodal, points)
