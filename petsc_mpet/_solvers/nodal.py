"""Algebraic multigrid *by nodes*: BoomerAMG's interpolation, with compiled Gauss–Seidel sweeps.

A *node* is one block of a matrix with a block size, such as the components of a displacement at one
vertex. BoomerAMG coarsens a scalar graph of the nodes. Its interpolation P is applied to all
components alike, as P⊗I, and the components of a node are relaxed together.

The sweeps are this package's own kernels, which are faster because they read less memory. A sweep
reads only one triangular half of the symmetric matrix, in single precision and with one column
index for each block, whereas BoomerAMG's smoother reads the whole matrix twice. The small levels
are left to BoomerAMG. A row is *free* if it is not a Dirichlet condition.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    Scope,
    Symmetric,
    add_to_diagonal,
    diagonal,
    mpi,
    multiply,
    sparse,
    stored_entries,
    triplets,
)
from .inner import InnerSolvers, use_context
from .multigrid import Level, v_cycle
from .options import Defaults
from .singular import shift

# On a level with fewer entries, the overhead of calling the sweeps exceeds the time that they save.
_MIN_ENTRIES_PER_RANK = 30_000
# PCHMG exposes BoomerAMG's levels as PETSc matrices. It is never applied, so it needs no smoothers.
_HIERARCHY = {
    "pc_type": "hmg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


def is_large(matrix: PETSc.Mat) -> bool:
    """Return whether the matrix has enough entries for the compiled sweeps to pay."""
    return stored_entries(matrix) > _MIN_ENTRIES_PER_RANK * matrix.comm.size


def hierarchy(
    name: str, graph: PETSc.Mat, options: Defaults, solvers: InnerSolvers, scope: Scope
) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Return BoomerAMG's interpolation and coarse matrix for each level, the finest first.

    `options` configure BoomerAMG, and `scope` owns the matrices. A temporary PCHMG extracts them,
    with the prefix `mpet_` + name + `hierarchy_`.
    """
    inner = {f"hmg_inner_{option}": value for option, value in options.items()}
    pc = (own := solvers.branch()).make(f"{name}hierarchy_", graph, _HIERARCHY | inner).pc
    found = [
        (scope.own(pc.getMGInterpolation(k)), scope.own(_matrix_on(pc, k - 1)))
        for k in range(pc.getMGLevels() - 1, 0, -1)
    ]
    own.destroy()
    return found


def _matrix_on(pc: PETSc.PC, level: int) -> PETSc.Mat:
    with Scope() as temporary:
        matrix, same = temporary.own(pc.getMGSmoother(level)).getOperators()
        same.destroy()
    return matrix


def nodal_hierarchy(
    name: str,
    matrix: PETSc.Mat,
    free: NDArray,
    options: Defaults,
    solvers: InnerSolvers,
    scope: Scope,
) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Return the `hierarchy` for the scalar graph of a matrix's nodes."""
    graph = matrix if matrix.getBlockSize() == 1 else scope.own(_nodal_graph(matrix, free))
    return hierarchy(name, graph, options, solvers, scope)


def nodal_multigrid(
    name: str,
    matrix: PETSc.Mat,
    free: NDArray,
    levels: list[tuple[PETSc.Mat, PETSc.Mat]],
    options: Defaults,
    sweeps: int,
    solvers: InnerSolvers,
) -> PETSc.KSP:
    """Return a KSP that applies one V-cycle to the `free` rows of a symmetric matrix.

    The KSP has the prefix `mpet_` + name. `levels` is the result of `nodal_hierarchy`, and
    `options` configure BoomerAMG on the small levels. `sweeps` is the number of pre-smoothing
    sweeps, and of post-smoothing sweeps, on the finest level.
    """
    width, scope, current = matrix.getBlockSize(), solvers.scope, matrix
    large: list[tuple[Symmetric, Level, int]] = []
    with Scope() as temporary:
        for nodal, coarse in levels:
            if not is_large(current):
                break
            fine = Symmetric.of(current, free, width, scope)
            if width > 1:
                coarse = temporary.own(fine.galerkin(nodal))
                coarse.setBlockSize(width)
            current, free = coarse, diagonal(coarse) != 0
            if width > 1:
                # Dropping the Dirichlet components can leave coarse functions linearly dependent.
                shift(coarse)
            # A second sweep pays on the coarser levels, whose off-diagonal entries have both signs.
            large.append((fine, Level(nodal, width, free), 2 if large else sweeps))
        if not large:
            return solvers.make(name, matrix, options)
        last = solvers.inverse(solvers.make(f"{name}coarse_", current, options))
        cycle = v_cycle(large, last, f"on {len(large)} of BoomerAMG's levels", scope)
    return solvers.make(name, matrix, {}, prepare=partial(use_context, cycle))


def _nodal_graph(matrix: PETSc.Mat, free: NDArray) -> PETSc.Mat:
    """Return the scalar matrix of the blocks' traces, which for an isotropic solid is a Laplacian.

    The diagonal is adjusted so that a node's row sum comes from its free component with the
    smallest row sum. Otherwise a roller, which constrains one component, would appear to constrain
    all.
    """
    width, (rows, columns, values) = matrix.getBlockSize(), triplets(matrix)
    nodes, links = len(free) // width, np.flatnonzero((columns - rows) % width == 0)
    rows, columns, values = rows[links], columns[links], values[links] * free[rows[links]]
    graph = sparse(mpi(matrix), (nodes, nodes), rows // width, columns // width, values)
    sums = np.where(free, np.bincount(rows, values, len(free)), np.inf).reshape(nodes, width)
    row_sums = np.nan_to_num(width * sums.min(axis=1).clip(0), posinf=1)
    add_to_diagonal(graph, row_sums - multiply(graph, np.ones(nodes)))
    return graph
