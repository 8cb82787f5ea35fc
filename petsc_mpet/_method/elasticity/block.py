"""The displacement block A, with the p-multigrid levels that its candidate solvers share.

The levels are spaces of ever lower polynomial degree, down to the *degree-1 level*. The set-up
builds several *candidate* solvers for A in turn, which differ mainly in their smoothers. It
measures each in a *trial*, which counts the *steps*: the GMRES iterations that reduce a random
error to 1%. An unknown is *free* if it has no Dirichlet condition.
"""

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

# In an anisotropic solid, the correction of the Schur complement in `schur/directions.py` amplifies
# the error that a cycle leaves. Each step beyond this number therefore counts as three.
_ANISOTROPIC_STEPS = 2


class Hierarchy(NamedTuple):
    """The matrices of p-multigrid, and the solver of its coarsest level."""

    matrices: list[Symmetric]
    """A, followed by its Galerkin matrix on each coarser level above degree 1."""
    points: list[Points]
    """For A and each coarser level, a function that returns the nodes' coordinates."""
    degree_1_solver: Operator
    """The solver of the degree-1 level, or of A itself if A has no coarser level."""


@dataclass(frozen=True)
class Displacement:
    """The displacement block A, with the `Block` interface that `select` needs."""

    blocks: Blocks
    levels: list[Level]
    """The spaces of lower degree, the finest first."""
    components: int
    motions: list[NDArray]
    """For A and each level, the near-null space as rows. By default it is the rigid motions."""
    points: Points
    """A function that returns the coordinates of A's nodes."""
    is_anisotropic: Callable[[], bool]
    shared: InnerSolvers
    """Owns the hierarchy, which has to survive when a candidate is rejected."""

    name = "displacement"

    @property
    def size(self) -> int:
        return int(allreduce(self.blocks.comm, len(self.blocks.free_displacements)))

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        matrix = self.blocks.elasticity(solvers.scope)
        attach(self.motions[0], matrix, solvers.scope)
        return BlockSolver.of(solvers.make("displacement_", matrix, options), solvers)

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        """Measure the solver's PC alone, without any inner Krylov method that the user has set."""
        if solver.ksp is None:
            return self.convergence(solver.operator, max_steps)
        with Scope() as scope:
            pc = as_operator(solver.ksp.getOperators()[0], scope, solver.ksp.pc.apply)
            return self.convergence(pc, max_steps)

    def convergence(self, inverse: Operator, max_steps: int = MAX_STEPS) -> Convergence:
        """Measure an approximate inverse of A, with extra steps if the solid is anisotropic."""
        blocks, sizes = self.blocks, 1.0 * self.blocks.free_displacements
        A = Operator(blocks.apply_elasticity, blocks.apply_elasticity)
        found = estimate_convergence(inverse @ A, sizes, blocks.comm, self.motions[0], max_steps)
        if found.steps > _ANISOTROPIC_STEPS and self.is_anisotropic():
            return found._replace(steps=3 * found.steps - 2 * _ANISOTROPIC_STEPS)
        return found

    def operator_for_ksp(self, solvers: InnerSolvers) -> PETSc.Mat:
        """Return the matrix for a KSP whose PC is one of our cycles.

        That is A if the user has set a `ksp_type`, which may multiply by it. Otherwise the KSP only
        applies the PC, and a diagonal matrix saves the memory of A.
        """
        if solvers.options.value("displacement_ksp_type"):
            return self.blocks.elasticity(solvers.scope)
        entries = np.abs(self.blocks.diagonal[self.blocks.displacement]).ravel()
        return solvers.scope.own(diagonal_matrix(self.blocks.comm, entries))

    def hierarchy(self, solvers: InnerSolvers) -> Hierarchy:
        """Return the hierarchy, which is built once for all candidates."""
        return solvers.borrow(self._hierarchy, self.shared)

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
            arguments = matrix, free, self.motions[-1], points[-1], self.shared
            return Hierarchy(
                matrices, points, algebraic_solver("displacement_coarse_", *arguments).operator
            )


def points_on(level: Level, fine: Points) -> NDArray | None:
    """Return the coordinates of a level's nodes, from those of the next finer level."""
    return None if (points := fine()) is None else column_centres(level.nodal, points)
