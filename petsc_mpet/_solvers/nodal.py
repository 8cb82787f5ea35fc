"""Algebraic multigrid by nodes: BoomerAMG's interpolation P⊗I, with the compiled sweeps.

BoomerAMG coarsens a graph of the nodes, and all components of a node are interpolated alike and
relaxed together. A sweep then reads one triangle in single precision, with one index for a block,
where BoomerAMG's own reads the whole matrix twice. The small levels are left to BoomerAMG.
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

# With fewer entries on a rank, to call the sweeps takes longer than they save.
_LARGE = 30_000
_HIERARCHY = {
    "pc_type": "hmg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


def is_large(matrix: PETSc.Mat) -> bool:
    return stored_entries(matrix) > _LARGE * matrix.comm.size


def hierarchy(
    name: str, graph: PETSc.Mat, options: Defaults, solvers: InnerSolvers, scope: Scope
) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
    """Return BoomerAMG's interpolations and coarse matrices, the finest first; PCHMG has them."""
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
    """Return the `hierarchy` of the nodes of a matrix, whose blocks are its nodes."""
    graph = matrix if matrix.getBlockSize() == 1 else scope.own(_graph(matrix, free))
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
    """Return a KSP for the `free` rows of a symmetric matrix, whose blocks are its nodes.

    The KSP has the prefix `mpet_` + name. `levels` is the result of `nodal_hierarchy`, `options`
    configure BoomerAMG, and `sweeps` counts the pre- and the post-smoothing sweeps of the finest
    level.
    """
    width, scope, present = matrix.getBlockSize(), solvers.scope, matrix
    large: list[tuple[Symmetric, Level, int]] = []
    with Scope() as temporary:
        for nodal, coarse in levels:
            if not is_large(present):
                break
            fine = Symmetric.of(present, free, width, scope)
            if width > 1:
                coarse = temporary.own(fine.galerkin(nodal))
                coarse.setBlockSize(width)
            present, free = coarse, diagonal(coarse) != 0
            if width > 1:
                shift(coarse)  # Without their fixed components, functions may depend on each other.
            # A second sweep pays on the coarser levels, whose entries have both signs.
            large.append((fine, Level(nodal, width, free), 2 if large else sweeps))
        if not large:
            return solvers.make(name, matrix, options)
        last = solvers.inverse(solvers.make(f"{name}coarse_", present, options))
        cycle = v_cycle(large, last, f"on {len(large)} of BoomerAMG's levels", scope)
    return solvers.make(name, matrix, {}, prepare=partial(use_context, cycle))


def _graph(matrix: PETSc.Mat, free: NDArray) -> PETSc.Mat:
    """Return the traces of the blocks, which for an isotropic solid are a Laplacian.

    A node is held only as firmly as its loosest component, as a roller holds no other.
    """
    width, (rows, columns, values) = matrix.getBlockSize(), triplets(matrix)
    nodes, links = len(free) // width, np.flatnonzero((columns - rows) % width == 0)
    rows, columns, values = rows[links], columns[links], values[links] * free[rows[links]]
    graph = sparse(mpi(matrix), (nodes, nodes), rows // width, columns // width, values)
    sums = np.where(free, np.bincount(rows, values, len(free)), np.inf).reshape(nodes, width)
    held = np.nan_to_num(width * sums.min(axis=1).clip(0), posinf=1)
    add_to_diagonal(graph, held - multiply(graph, np.ones(nodes)))
    return graph
