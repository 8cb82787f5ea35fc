"""The solvers that the displacement block may get, each as a KSP."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, Symmetric, detach, diagonal_matrix, galerkin, scale
from ..._solvers import (
    Candidate,
    Convergence,
    InnerSolvers,
    Level,
    Operator,
    TwoLevel,
    as_operator,
    estimate_convergence,
    install_levels,
    use_context,
)
from ..._system import Blocks
from ..candidates import CHOLESKY, ICC_SMOOTHING
from .coarse import algebraic_solver, attach


@dataclass
class Cycles:
    blocks: Blocks
    levels: list[Level]
    components: int
    motions: list[NDArray]
    """Those with little or no energy, as rows, in the block and on each level."""
    sweeps: int = 1
    finest: TwoLevel | None = None
    """That of the solver that was built last, if it is Gauss–Seidel's."""

    def build(self, candidate: Candidate, solvers: InnerSolvers) -> PETSc.KSP:
        self.finest = None
        if candidate.options is CHOLESKY:
            block = self.blocks.elasticity(solvers.scope)
            attach(self.motions[0], block, solvers.scope)
            return solvers.make("displacement_", block, CHOLESKY)
        return self.with_icc(solvers) if candidate.options else self.with_gauss_seidel(solvers)

    def algebraic(self, solvers: InnerSolvers) -> PETSc.KSP:
        block = self.blocks.elasticity(solvers.scope)
        free = self.blocks.free_displacements
        return algebraic_solver("displacement_", block, free, self.motions[0], solvers)

    def with_gauss_seidel(self, solvers: InnerSolvers) -> PETSc.KSP:
        blocks, levels, scope, cycles = self.blocks, self.levels, solvers.scope, []
        if not levels:
            return self.algebraic(solvers)
        matrix = blocks.elastic_triangle(levels[0].width, scope)
        with Scope() as temporary:
            for level, below in zip(levels, [*levels[1:], None], strict=True):
                cycles.append(TwoLevel(matrix, level, scope))
                coarse, free = matrix.galerkin(level.nodal), level.free
                scale(coarse, free, free)
                coarse = temporary.own(detach(coarse, self.components))
                if below is not None:
                    matrix = Symmetric.of(coarse, free, below.width, scope)
            last = self._coarse_solver(coarse, solvers, may_go_by_nodes=True)
        for cycle, solver in zip(cycles, [*cycles[1:], last], strict=True):
            cycle.coarse = solver
        self.finest, cycles[0].sweeps = cycles[0], self.sweeps

        if solvers.chose("displacement_ksp_type"):
            block = blocks.elasticity(scope)
        else:  # The KSP needs an operator, but only for its size.
            entries = np.abs(blocks.diagonal[blocks.displacement]).ravel()
            block = scope.own(diagonal_matrix(blocks.comm, entries))
        return solvers.make("displacement_", block, {}, prepare=partial(use_context, cycles[0]))

    def with_icc(self, solvers: InnerSolvers) -> PETSc.KSP:
        own, matrices = solvers.scope.own, [self.blocks.elasticity(solvers.scope)]
        prolongations = [own(level.embedding()) for level in self.levels]
        for prolongation in prolongations:
            matrices.append(own(galerkin(matrices[-1], prolongation, self.components)))
        # Where one direction is much the stiffest, each component needs its own interpolation.
        coarse = self._coarse_solver(matrices[-1], solvers, may_go_by_nodes=False)

        def prepare(pc: PETSc.PC) -> None:
            install_levels(pc, matrices, prolongations)
            pc.getMGCoarseSolve().setPC(coarse.pc)

        return solvers.make("displacement_", matrices[0], ICC_SMOOTHING, prepare=prepare)

    def convergence(self, ksp: PETSc.KSP, iterating: bool, *max_steps: int) -> Convergence:
        """Unless `iterating`, leave out any Krylov method that the user has put round the PC."""
        blocks, sizes = self.blocks, 1.0 * self.blocks.free_displacements
        with Scope() as scope:
            B = as_operator(ksp.getOperators()[0], scope, ksp.solve if iterating else ksp.pc.apply)
            A = Operator(blocks.apply_elasticity, blocks.apply_elasticity)
            return estimate_convergence(B @ A, sizes, blocks.comm, self.motions[0], *max_steps)

    def _coarse_solver(
        self, matrix: PETSc.Mat, solvers: InnerSolvers, may_go_by_nodes: bool
    ) -> PETSc.KSP:
        free, motions = self.levels[-1].free, self.motions[-1]
        return algebraic_solver(
            "displacement_coarse_", matrix, free, motions, solvers, may_go_by_nodes
        )
