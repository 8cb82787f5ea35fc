"""The displacement solver: smoothing on the user's space, over a degree-1 level under BoomerAMG."""

from itertools import combinations

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from petsc4py import PETSc

from ._fields import Discretisation
from ._inner import InnerSolvers, boomeramg
from ._linalg import (
    Scope,
    add_to_diagonal,
    diagonal,
    galerkin,
    mpi,
    multiply,
    scale,
    total,
    vector,
)

DEFAULTS = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
} | boomeramg("mg_coarse_", strong_threshold=0.5)
ALGEBRAIC = boomeramg(strong_threshold=0.5)


def displacement_solver(
    matrix: PETSc.Mat,
    free: NDArray,
    motions: NDArray,
    discretisation: Discretisation,
    solvers: InnerSolvers,
) -> PETSc.KSP:
    """Return a KSP for A. Each row of `motions` is a displacement with little or no energy."""
    scope, components = solvers.scope, matrix.getBlockSize()
    chosen = solvers.pc_type("displacement_")
    prolongations = discretisation.prolongations(scope) if chosen in (None, "mg") else []
    matrices = [matrix]
    for prolongation in prolongations:
        motions = _inject(prolongation, motions)
        free = _keep_free(prolongation, free)
        matrices.append(scope.own(galerkin(matrices[-1], prolongation, components)))
    _attach_motions(matrices[-1], motions * free, scope)

    def install_levels(pc: PETSc.PC) -> None:
        pc.setType("mg")
        pc.setMGLevels(len(matrices))
        for level, operator in enumerate(reversed(matrices)):
            pc.getMGSmoother(level).setOperators(operator)
        for level, prolongation in enumerate(reversed(prolongations), start=1):
            pc.setMGInterpolation(level, prolongation)

    if not prolongations:
        return solvers.make("displacement_", matrix, ALGEBRAIC)
    return solvers.make("displacement_", matrix, DEFAULTS, prepare=install_levels)


def rigid_motions(shape: tuple[int, ...], points: NDArray | None) -> NDArray:
    """Return the translations of nodes × components unknowns, and with `points` the rotations."""
    nodes, components = shape
    motions = [np.tile(direction, (nodes, 1)) for direction in np.eye(components)]
    if points is not None and points.shape == shape:
        for i, j in combinations(range(components), 2):
            motions.append(np.zeros(shape))
            motions[-1][:, i], motions[-1][:, j] = -points[:, j], points[:, i]
    return np.reshape(motions, (len(motions), nodes * components))


def _inject(prolongation: PETSc.Mat, motions: NDArray) -> NDArray:
    """Return the motions on the coarse nodes, from the fine nodes where each hat peaks."""
    starts, columns, weights = prolongation.getValuesCSR()
    with Scope() as temporary:
        peaks = temporary.own(prolongation.duplicate())
        peaks.setValuesCSR(starts, columns, np.abs(weights) ** 256)
        peaks.assemble()
        count = multiply(peaks, np.ones(motions.shape[1]), transpose=True)
        return np.array([multiply(peaks, motion, transpose=True) / count for motion in motions])


def _keep_free(prolongation: PETSc.Mat, free: NDArray) -> NDArray:
    """Clear the coarse functions that break a Dirichlet condition, and return which remain."""
    coarse_free = np.abs(multiply(prolongation, ~free, transpose=True)) < 1e-10
    scale(prolongation, free, coarse_free)
    return coarse_free


def _attach_motions(matrix: PETSc.Mat, motions: NDArray, scope: Scope) -> None:
    """Give the matrix its near-null space, and a shift if some of that is truly null."""
    comm, entries = mpi(matrix), diagonal(matrix)
    motions = _orthonormal(matrix, _orthonormal(matrix, motions))
    if not len(motions):
        return
    basis = [scope.own(vector(comm, motion)) for motion in motions]
    matrix.setNearNullSpace(scope.own(PETSc.NullSpace().create(vectors=basis, comm=comm)))

    stiffness = total(comm, motions @ np.transpose([multiply(matrix, x) for x in motions]))
    size = total(comm, (motions * entries) @ motions.T)
    if scipy.linalg.eigvalsh(stiffness, size)[0] < 1e-14:
        add_to_diagonal(matrix, 1e-10 * entries)


def _orthonormal(matrix: PETSc.Mat, vectors: NDArray) -> NDArray:
    """Gram–Schmidt, which keeps translations apart from rotations and drops what is dependent."""
    comm, basis = mpi(matrix), np.empty((0, vectors.shape[1]))
    for candidate in vectors:
        rest = candidate - total(comm, basis @ candidate) @ basis
        length, before = np.sqrt(total(comm, [rest @ rest, candidate @ candidate]))
        if length > 1e-10 * before:
            basis = np.vstack([basis, rest / length])
    return basis
