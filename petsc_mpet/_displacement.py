"""The displacement solver: smoothing on the user's space, over a degree-1 level under BoomerAMG."""

from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ._blocks import Blocks
from ._elastic_amg import algebraic_solver
from ._fields import Discretisation
from ._inner import InnerSolvers, install_levels, use_context
from ._linalg import Scope, anywhere, galerkin, multiply, plain, scale
from ._motions import coarsen, rigid_motions
from ._two_level import TwoLevel

# Gauss–Seidel cannot smooth along a stretched cell. An incomplete factorization can, and one
# Chebyshev step scales it so that it converges.
_FOR_STRETCHED_CELLS = {
    "pc_type": "mg",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "asm",
    "mg_levels_pc_asm_type": "basic",
    "mg_levels_sub_pc_type": "icc",
    "mg_levels_sub_pc_factor_levels": 1,
    "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
    "mg_levels_sub_pc_factor_shift_type": "positive_definite",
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
        self._solvers, self._definite = solvers, definite
        self._free = blocks.free_displacements
        self._motions = _motions(blocks, near_null_space, discretisation)
        chosen = solvers.chose("displacement_pc_type")
        prolongations = (
            discretisation.prolongations(solvers.scope) if chosen in (None, "mg") else []
        )

        with Scope() as temporary:
            block = blocks.elasticity(matrix, temporary)
            for prolongation in prolongations:
                self._motions = coarsen(self._motions, prolongation)
                self._free = _keep_free(prolongation, self._free)
            if not prolongations:
                self.ksp = self._algebraic("displacement_", block)
            elif chosen or discretisation.has_stretched_cells():
                self.report += [] if chosen else ["displacement: ICC smoothing for stretched cells"]
                self.ksp = self._multigrid(block, prolongations, temporary)
            else:
                self.ksp = self._two_level(block, prolongations, temporary)

    def _two_level(
        self, block: PETSc.Mat, prolongations: list[PETSc.Mat], temporary: Scope
    ) -> PETSc.KSP:
        components, levels, coarse = block.getBlockSize(), [], block
        for prolongation in prolongations:
            levels.append(TwoLevel(coarse, prolongation, self._definite, self._solvers.scope))
            restriction = temporary.own(prolongation.transpose(PETSc.Mat()))
            coarse = temporary.own(plain(restriction.matMult(levels[-1].product), components))
        if not self._solvers.chose("displacement_ksp_type"):
            # With no iteration around the cycle, the largest copy can go.
            entries = temporary.own(block.getDiagonal())
            block.destroy()
            block = temporary.own(PETSc.Mat().createDiagonal(entries))

        for fine, below in pairwise(levels):
            fine.coarse = below
        levels[-1].coarse = self._algebraic("displacement_coarse_", coarse)
        return self._solvers.make(
            "displacement_", block, {}, prepare=partial(use_context, levels[0])
        )

    def _multigrid(
        self, block: PETSc.Mat, prolongations: list[PETSc.Mat], temporary: Scope
    ) -> PETSc.KSP:
        levels = [block]
        for prolongation in prolongations:
            levels.append(temporary.own(galerkin(levels[-1], prolongation, block.getBlockSize())))
        coarse = self._algebraic("displacement_coarse_", levels[-1])

        def prepare(pc: PETSc.PC) -> None:
            install_levels(pc, levels, prolongations)
            pc.getMGCoarseSolve().setPC(coarse.pc)

        return self._solvers.make("displacement_", block, _FOR_STRETCHED_CELLS, prepare=prepare)

    def _algebraic(self, name: str, matrix: PETSc.Mat) -> PETSc.KSP:
        ksp, remark = algebraic_solver(name, matrix, self._motions * self._free, self._solvers)
        self.report += [f"displacement: {remark}"] if remark else []
        return ksp


def _motions(blocks: Blocks, near: PETSc.NullSpace, discretisation: Discretisation) -> NDArray:
    rows = blocks.fields.displacement
    assert rows is not None
    given = np.array([x.array_r[rows.ravel()] for x in (near.getVecs() if near else ())])
    if anywhere(blocks.comm, given):
        return given
    return rigid_motions(rows.shape, discretisation.coordinates())


def _keep_free(prolongation: PETSc.Mat, free: NDArray) -> NDArray:
    """Clear the coarse functions that break a Dirichlet condition, and return which remain."""
    coarse_free = np.abs(multiply(prolongation, ~free, transpose=True)) < 1e-10
    scale(prolongation, free, coarse_free)
    return coarse_free
