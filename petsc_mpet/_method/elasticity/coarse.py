"""The algebraic solver for an elastic block: BoomerAMG, unless it is seen to miss rotations.

BoomerAMG interpolates each component alone, so it is too stiff where parts of the solid can
turn: in beams, plates and stiff inclusions. A few Arnoldi steps tell.
"""

from functools import partial

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    ROUNDING,
    Scope,
    allreduce,
    any_rank,
    diagonal,
    extremes,
    mpi,
    multiply,
    null_space,
    orthonormal,
)
from ..._solvers import (
    Candidate,
    Convergence,
    InnerSolvers,
    LocalMotions,
    as_operator,
    estimate_convergence,
    is_large,
    nodal_multigrid,
    select,
    shift,
)
from ..candidates import BY_COMPONENTS, BY_NODES, CHOLESKY, WITH_LOCAL_MOTIONS, candidates

# A spread of the diagonal beyond this comes from the material, not from the cells' shapes.
_CONTRAST = 100
# A new Arnoldi vector this short adds only rounding.
_INVARIANT = 1e-6


def algebraic_solver(
    name: str,
    matrix: PETSc.Mat,
    free: NDArray,
    motions: NDArray,
    solvers: InnerSolvers,
    may_go_by_nodes: bool = True,
) -> PETSc.KSP:
    """Return a KSP with the prefix `mpet_` + name."""
    # The translations are what BoomerAMG does well; the other motions follow them.
    comm, entries, motions = mpi(matrix), diagonal(matrix), attach(motions, matrix, solvers.scope)
    start = motions[matrix.getBlockSize() :].sum(axis=0)
    if solvers.tuned(name) or not any_rank(comm, start):
        return solvers.make(name, matrix, BY_COMPONENTS)
    tried = candidates("degree-1 level", matrix.getSize()[0], solvers)
    by_nodes = [x for x in tried if x.options == BY_NODES]
    if not (may_go_by_nodes and matrix.getBlockSize() > 1 and is_large(matrix)):
        tried = [x for x in tried if x not in by_nodes]

    def build(candidate: Candidate, own: InnerSolvers) -> PETSc.KSP:
        if candidate not in by_nodes:
            return own.make(name, matrix, candidate.options)
        corrected = None
        if candidate.options is WITH_LOCAL_MOTIONS:
            corrected = partial(LocalMotions, name, matrix, motions, CHOLESKY, own)
        return nodal_multigrid(name, matrix, free, candidate.options, 2, own, corrected)

    def measure(ksp: PETSc.KSP) -> Convergence:
        with Scope() as scope:
            steps = 1 / max(_lowest_eigenvalue(ksp, start, scope), ROUNDING)
            # On flat cells, each component may need an interpolation of its own.
            if ksp.pc.getType() == "python" and steps <= by_nodes[0].max_steps:
                BA = as_operator(matrix, scope, ksp.solve) @ as_operator(matrix, scope)
                steps = max(steps, estimate_convergence(BA, 1.0 * free, comm, motions).steps)
        return Convergence(steps)

    return select("rotations", tried, build, measure, entries, solvers).solver


def attach(motions: NDArray, matrix: PETSc.Mat, scope: Scope) -> NDArray:
    """Give the matrix these rows as its near-null space, and a shift if some are truly null.

    Return them made orthonormal.
    """
    comm, entries = mpi(matrix), diagonal(matrix)
    if len(motions := orthonormal(comm, motions)):
        matrix.setNearNullSpace(null_space(comm, motions, scope))
        stiffness = allreduce(comm, motions @ np.transpose([multiply(matrix, x) for x in motions]))
        size = allreduce(comm, (motions * entries) @ motions.T)
        if scipy.linalg.eigvalsh(stiffness, size)[0] < ROUNDING:
            shift(matrix)
    return motions


def _lowest_eigenvalue(ksp: PETSc.KSP, start: NDArray, scope: Scope) -> float:
    """Estimate that of the preconditioned matrix, by Arnoldi's method.

    A random error has too little of the rotations to show it. Lanczos' method would weigh modes by
    their energy, and so overlook those that are sought.
    """
    matrix, comm = ksp.getOperators()[0], mpi(ksp)
    preconditioned = as_operator(matrix, scope, ksp.solve) @ as_operator(matrix, scope)
    entries = diagonal(matrix)
    least, greatest = extremes(comm, entries[start != 0])
    # A small stiff inclusion is a small part of the start, and takes longer to show.
    steps = 20 if greatest > _CONTRAST * least else 4

    basis, hessenberg = (
        [start / np.sqrt(allreduce(comm, start @ start))],
        np.zeros((steps + 1, steps)),
    )
    for k in range(steps):
        image = preconditioned(basis[k])
        hessenberg[: k + 1, k] = allreduce(comm, np.array(basis) @ image)
        image -= hessenberg[: k + 1, k] @ np.array(basis)
        hessenberg[k + 1, k] = np.sqrt(allreduce(comm, image @ image))
        if ksp.reason < 0 or not np.isfinite(hessenberg).all():
            return 0
        if hessenberg[k + 1, k] < _INVARIANT:
            break
        basis.append(image / hessenberg[k + 1, k])
    return np.abs(np.linalg.eigvals(hessenberg[: k + 1, : k + 1])).min()
