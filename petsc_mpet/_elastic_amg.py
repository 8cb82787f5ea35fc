"""The algebraic solver for an elastic block: BoomerAMG, unless it is seen to miss rotations.

BoomerAMG interpolates each component alone, so it is too stiff where parts of the solid can
turn: in beams, plates and stiff inclusions. A few Lanczos steps tell.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ._inner import InnerSolvers, boomeramg
from ._linalg import Scope, diagonal, mpi, noise, vector
from ._motions import attach

_BOOMERAMG = boomeramg(strong_threshold=0.5)
_CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_GAMG = {"pc_type": "gamg", "pc_gamg_aggressive_coarsening": 0, "mg_levels_pc_type": "sor"}

_WEAK = 0.08
"""The smallest preconditioned eigenvalue below which the outer iteration count doubles."""
_FACTORABLE = {1: 10**6, 2: 3 * 10**5, 3: 5 * 10**4}
"""Unknowns, by dimension, that MUMPS factors in about the time of the solve that it helps."""


def algebraic_solver(
    name: str, matrix: PETSc.Mat, motions: NDArray, solvers: InnerSolvers
) -> tuple[PETSc.KSP, str | None]:
    """Return a KSP with the prefix `mpet_` + name, and why it is not BoomerAMG if it is not."""
    attach(motions, matrix, solvers.scope)
    ksp = solvers.make(name, matrix, _BOOMERAMG)
    if solvers.tuned(name) or (lowest := _lowest_eigenvalue(ksp)) > _WEAK:
        return ksp, None

    why = f"as BoomerAMG leaves an eigenvalue of {lowest:.1e}"
    small = matrix.getSize()[0] <= _FACTORABLE.get(matrix.getBlockSize(), 0)
    if small and PETSc.Sys.hasExternalPackage("mumps"):
        solvers.discard(ksp)
        return solvers.make(name, matrix, _CHOLESKY), f"Cholesky, {why}"
    other = solvers.make(name, matrix, _GAMG)
    if _lowest_eigenvalue(other) > 2 * lowest:
        solvers.discard(ksp)
        return other, f"GAMG, {why}"
    solvers.discard(other)
    return ksp, None


def _lowest_eigenvalue(ksp: PETSc.KSP) -> float:
    """Return an upper bound on that of the preconditioned matrix, from a load that is smooth."""
    matrix = ksp.getOperators()[0]
    size = np.sqrt(diagonal(matrix))
    with Scope() as scope:
        load = scope.own(vector(mpi(matrix), size * (1 + noise(mpi(matrix), len(size)))))
        lanczos = scope.own(PETSc.KSP().create(matrix.comm))
        lanczos.setType("cg")
        lanczos.setPC(ksp.pc)
        lanczos.setComputeSingularValues(True)
        lanczos.setTolerances(rtol=1e-8, max_it=4)
        lanczos.solve(load, scope.own(load.duplicate()))
        return lanczos.computeExtremeSingularValues()[1]
