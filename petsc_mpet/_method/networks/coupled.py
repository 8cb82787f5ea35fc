"""The networks solved all at once, where no single P decouples them.

Two cycles alternate, each strong where the other is weak.

Diffusion and exchange make C the Laplacian of one graph, whose vertices are the nodes of all
networks. Classical AMG on that graph follows any jump, tensor or boundary, network by network.

But ααᵀ/λ and off-diagonal storage couple with the wrong sign for it: they leave differences
between networks smooth. A cycle that interpolates all networks alike and smooths them together,
node by node, is unchanged by any congruence, so it treats every combination as well as any other.
That second cycle is left out where such coupling is weak.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    ROUNDING,
    Scope,
    add,
    add_to_diagonal,
    extremes,
    galerkin,
    kron_identity,
    multiply,
    scale,
    sparse,
    triplets,
)
from ..._solvers import Defaults, InnerSolvers, boomeramg, hierarchy, install_levels, shift
from .probes import Probes

# Smoothing by l1 norms converges on any partition, which keeps the product of the cycles definite.
_ON_THE_GRAPH: Defaults = {
    "strong_threshold": 0.5,
    "cycle_type": "W",  # Under rank-one conductivities, a V-cycle loses at every level.
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "relax_type_coarse": "Gaussian-elimination",
}
_DEFAULTS = {
    "ksp_type": "preonly",
    "pc_type": "composite",
    "pc_composite_type": "symmetric_multiplicative",
    **boomeramg("sub_0_", **_ON_THE_GRAPH),
    "sub_1_mg_levels_ksp_type": "richardson",
    "sub_1_mg_levels_ksp_max_it": 1,
    "sub_1_mg_levels_pc_type": "sor",
    "sub_1_mg_coarse_pc_type": "sor",
    "sub_1_mg_coarse_pc_sor_its": 4,
}
_HIERARCHY = boomeramg(max_coarse_size=1)


def coupled_solver(
    probes: Probes,
    slowest: NDArray,
    solvers: InnerSolvers,
    name: str,
    options: Defaults | None,
    may_simplify: bool,
) -> PETSc.KSP:
    """Return a KSP for a block whose unknowns go node by node. `slowest` is P's first column.

    `may_simplify` allows leaving out the second cycle. Set it only if the block's row sums show
    all coupling between the networks, which they do not for the long waves' block.
    """
    matrix, count = solvers.scope.own(probes.block.whole()), len(slowest)
    if probes.is_singular():
        shift(matrix, 10 * ROUNDING)  # Exchange may make up nearly all of the diagonal.
    if options or solvers.options.value(f"{name}pc_type"):
        return solvers.make(name, matrix, options or {})
    if may_simplify and not solvers.options.of_solver(name) and probes.is_like_a_laplacian():
        matrix.setBlockSize(1)  # Or BoomerAMG would coarsen each network alone.
        return solvers.make(name, matrix, boomeramg(**_ON_THE_GRAPH))

    with Scope() as temporary:
        graph = temporary.own(_graph(probes, slowest))
        coarser = hierarchy(name, graph, _HIERARCHY, solvers, temporary)
        prolongations = [temporary.own(kron_identity(P, count)) for P, _ in coarser]
        if prolongations:
            scale(prolongations[0], probes.block.free.ravel())
        levels = [matrix]
        for prolongation in prolongations:
            levels.append(temporary.own(galerkin(levels[-1], prolongation, count)))
            # Cutting off Dirichlet rows can leave coarse functions that depend on each other.
            shift(levels[-1], ROUNDING)
        by_nodes = [temporary.own(level.convert("baij", PETSc.Mat())) for level in levels]
        matrix.setBlockSize(1)  # Or BoomerAMG would coarsen each network alone.

        def compose(pc: PETSc.PC) -> None:
            pc.setType("composite")
            pc.addCompositePCType("none")  # The options give it its type.
            pc.addCompositePCType("mg")
            pc.getCompositePC(1).setOperators(by_nodes[0])
            install_levels(pc.getCompositePC(1), by_nodes, prolongations)

        return solvers.make(name, matrix, _DEFAULTS, prepare=compose)


def _graph(probes: Probes, slowest: NDArray) -> PETSc.Mat:
    """Return a Laplacian on the nodes that follows the slowest mode's conductivity.

    It has no boundary conditions, as it serves networks that have none. Where Dirichlet rows
    or a mass term hide the conductivity, a node is linked to all its neighbours alike.
    """
    comm, shared = probes.block.comm, probes.shared
    with Scope() as temporary:
        # Tiny in place of zero, so that every network adds its edges.
        mode = temporary.own(probes.block.mode(np.where(slowest == 0, 1e-30, slowest)))
        shape, first = mode.getLocalSize(), mode.getOwnershipRange()[0]
        scale(mode, shared, shared)
        rows, columns, values = triplets(mode)
        edges = columns != first + rows
        rows, columns, weights = rows[edges], columns[edges], (-values[edges]).clip(0)

        strongest = np.zeros(len(shared))
        np.maximum.at(strongest, rows, weights)
        neighbours = temporary.own(sparse(comm, shape, rows, columns, 1))
        nearby = multiply(neighbours, strongest) / multiply(neighbours, strongest > 0).clip(1)
        nearby[nearby == 0] = min(extremes(comm, strongest[strongest > 0])[0], 1)
        weights = np.where(strongest[rows] > 0, weights, nearby[rows])

        one_way = temporary.own(sparse(comm, shape, rows, columns, -weights))
        graph = one_way.transpose(PETSc.Mat())
        add(graph, one_way)
    add_to_diagonal(graph, -multiply(graph, np.ones(len(shared))))
    shift(graph)
    return graph
