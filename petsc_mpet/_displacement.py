"""The displacement solver: smoothing on the user's space, over a degree-1 level under BoomerAMG."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ._blocks import Blocks
from ._elastic_amg import algebraic_solver
from ._fields import Discretisation
from ._incomplete import StableICC
from ._inner import InnerSolvers, install_levels, use_context
from ._linalg import Scope, anywhere, galerkin, multiply, plain, scale
from ._motions import coarsen, rigid_motions
from ._solver import Solver
from ._two_level import Sweeps, TwoLevel

# Gauss–Seidel cannot smooth along a stretched cell. An incomplete factorization can, and one
# Chebyshev step scales it so that it converges.
_FOR_STRETCHED_CELLS = {
    "pc_type": "mg",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "asm",
    "mg_levels_pc_asm_type": "basic",
    "mg_levels_pc_asm_overlap": 3,  # Partitions cut through stacks of thin cells.
    "mg_levels_sub_pc_type": "python",
    "mg_levels_sub_pc_python_type": f"{StableICC.__module__}.{StableICC.__name__}",
}


class DisplacementSolver:
    """Builds `ksp` for the displacement block of a matrix, and a `report` on its choices."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        blocks: Blocks,
        near_null_space: PETSc.NullSpace,
        discretisation: Discretisation,
        definite: bool,
        solvers: InnerSolvers,
    ) -> None:
        self.report: list[str] = []
        self._matrix, self._blocks, self._near_null_space = matrix, blocks, near_null_space
        self._discretisation, self._solvers = discretisation, solvers

        chosen = solvers.chose("displacement_pc_type")
        with Scope() as temporary:
            block = blocks.elasticity(matrix, temporary)
            if chosen not in (None, "mg") or not discretisation.has_prolongations():
                self.ksp = self._algebraic("displacement_", block)
            elif chosen or discretisation.has_stretched_cells():
                self.report += [] if chosen else ["displacement: ICC smoothing for stretched cells"]
                self.ksp = self._multigrid(block, temporary)
            else:
                self.ksp = self._two_level(block, definite, temporary)

    def _two_level(self, block: PETSc.Mat, definite: bool, temporary: Scope) -> PETSc.KSP:
        scope, components = self._solvers.scope, block.getBlockSize()
        sweeps = [Sweeps(block, definite, scope)]
        if not self._solvers.chose("displacement_ksp_type"):
            # With no iteration around the cycle, the largest copy can go before more are made.
            block.destroy()
            block = temporary.own(PETSc.Mat().createDiagonal(sweeps[0].diagonal))

        def restricted(level: int) -> PETSc.Mat:
            restriction = temporary.own(prolongations[level].transpose(PETSc.Mat()))
            return temporary.own(plain(restriction.matMult(products[level]), components))

        prolongations = self._prolongations()
        products = [self._blocks.elasticity_times(self._matrix, prolongations[0], scope)]
        for level, prolongation in enumerate(prolongations[1:]):
            between = restricted(level)
            sweeps.append(Sweeps(between, definite, scope))
            products.append(scope.own(between.matMult(prolongation)))

        cycle: Solver = self._algebraic("displacement_coarse_", restricted(-1), prolongations)
        for level in reversed(range(len(sweeps))):
            cycle = TwoLevel(sweeps[level], prolongations[level], products[level], cycle, scope)
        return self._solvers.make("displacement_", block, {}, prepare=partial(use_context, cycle))

    def _multigrid(self, block: PETSc.Mat, temporary: Scope) -> PETSc.KSP:
        levels, prolongations = [block], self._prolongations()
        for prolongation in prolongations:
            levels.append(temporary.own(galerkin(levels[-1], prolongation, block.getBlockSize())))
        coarse = self._algebraic("displacement_coarse_", levels[-1], prolongations)

        def prepare(pc: PETSc.PC) -> None:
            install_levels(pc, levels, prolongations)
            pc.getMGCoarseSolve().setPC(coarse.pc)

        return self._solvers.make("displacement_", block, _FOR_STRETCHED_CELLS, prepare=prepare)

    def _prolongations(self) -> list[PETSc.Mat]:
        """Return them without the coarse functions that break a Dirichlet condition."""
        prolongations = self._discretisation.prolongations(self._solvers.scope)
        free = self._blocks.free_displacements
        for prolongation in prolongations:
            coarse_free = np.abs(multiply(prolongation, ~free, transpose=True)) < 1e-10
            scale(prolongation, free, coarse_free)
            free = coarse_free
        return prolongations

    def _algebraic(
        self, name: str, matrix: PETSc.Mat, above: Sequence[PETSc.Mat] = ()
    ) -> PETSc.KSP:
        """Return the solver for the lowest level, which has these prolongations above it."""
        motions = reduce(coarsen, above, self._motions() * self._blocks.free_displacements)
        ksp, remark = algebraic_solver(name, matrix, motions, self._solvers)
        self.report += [f"displacement: {remark}"] if remark else []
        return ksp

    def _motions(self) -> NDArray:
        rows, near = self._blocks.fields.displacement, self._near_null_space
        assert rows is not None
        given = np.array([x.array_r[rows.ravel()] for x in (near.getVecs() if near else ())])
        if anywhere(self._blocks.comm, given):
            return given
        return rigid_motions(rows.shape, self._discretisation.coordinates())
