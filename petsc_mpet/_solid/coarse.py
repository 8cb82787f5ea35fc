"""The algebraic solver for an elastic block: BoomerAMG, unless it is seen to miss rotations.

BoomerAMG interpolates each component alone, so it is too stiff where parts of the solid can
turn: in beams, plates and stiff inclusions. A few Arnoldi steps tell.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    AT_ALL,
    CHOLESKY,
    QUICKLY,
    InnerSolvers,
    allreduce,
    any_rank,
    boomeramg,
    diagonal,
    extremes,
    is_factorable,
    mpi,
    multiply,
    solve,
)
from .._report import Report
from .rigid_motions import attach

_BOOMERAMG = boomeramg(strong_threshold=0.5)
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.02}

_WEAK = 0.08
"""The smallest preconditioned eigenvalue below which the outer iteration count doubles."""
# GAMG may be this many times weaker still before Cholesky pays for a large block.
_RATHER_THAN_FACTOR = 4
# Where nothing can be factored, GAMG's dearer cycle has to be this many times better.
_BETTER = 2
# A spread of the diagonal beyond this comes from the material, not from the cells' shapes.
_CONTRAST = 100
# A new Arnoldi vector this short adds only rounding.
_INVARIANT = 1e-6


def algebraic_solver(
    name: str,
    matrix: PETSc.Mat,
    motions: NDArray,
    dimension: int,
    solvers: InnerSolvers,
    report: Report,
) -> PETSc.KSP:
    """Return a KSP with the prefix `mpet_` + name."""
    motions = attach(motions, matrix, solvers.scope)
    ksp = solvers.make(name, matrix, _BOOMERAMG)
    # The translations are what BoomerAMG does well; the other motions follow them.
    start = motions[matrix.getBlockSize() :].sum(axis=0)
    if solvers.tuned(name) or not any_rank(mpi(matrix), start):
        return ksp
    if (lowest := _lowest_eigenvalue(ksp, start)) > _WEAK:
        return ksp

    why = f"as BoomerAMG leaves an eigenvalue of {lowest:.1e}"
    size = matrix.getSize()[0], dimension
    if not is_factorable(*size, QUICKLY):
        other = solvers.make(name, matrix, _GAMG)
        needed = _WEAK / _RATHER_THAN_FACTOR if is_factorable(*size, AT_ALL) else _BETTER * lowest
        if _lowest_eigenvalue(other, start) > needed:
            solvers.discard(ksp)
            report.note(f"displacement: GAMG, {why}")
            return other
        solvers.discard(other)
    if not is_factorable(*size, AT_ALL):
        return ksp
    solvers.discard(ksp)
    report.note(f"displacement: Cholesky, {why}")
    return solvers.make(name, matrix, CHOLESKY)


def _lowest_eigenvalue(ksp: PETSc.KSP, start: NDArray) -> float:
    """Estimate that of the preconditioned matrix, by Arnoldi's method.

    Lanczos' would weigh modes by their energy, and so overlook those that are sought.
    """
    matrix, comm = ksp.getOperators()[0], mpi(ksp)
    entries = diagonal(matrix)
    least, greatest = extremes(comm, entries[start != 0])
    # A small stiff inclusion is a small part of the start, and takes longer to show.
    steps = 20 if greatest > _CONTRAST * least else 4

    basis, hessenberg = (
        [start / np.sqrt(allreduce(comm, start @ start))],
        np.zeros((steps + 1, steps)),
    )
    for k in range(steps):
        image = solve(ksp, comm, multiply(matrix, basis[k]))
        hessenberg[: k + 1, k] = allreduce(comm, np.array(basis) @ image)
        image -= hessenberg[: k + 1, k] @ np.array(basis)
        hessenberg[k + 1, k] = np.sqrt(allreduce(comm, image @ image))
        if ksp.reason < 0 or not np.isfinite(hessenberg).all():
            return 0
        if hessenberg[k + 1, k] < _INVARIANT:
            break
        basis.append(image / hessenberg[k + 1, k])
    return np.abs(np.linalg.eigvals(hessenberg[: k + 1, : k + 1])).min()
