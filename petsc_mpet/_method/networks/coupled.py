"""Coupled multigrid for all fluid networks at once, where no change of variables decouples them.

C is the block of the networks' pressures, with the unknowns ordered by node. Two multigrid cycles
alternate, because each handles what the other cannot.

The first is classical AMG on C as a scalar matrix. Diffusion and exchange make C the Laplacian of
one graph, whose vertices are the nodes of all networks. AMG on that graph adapts to each network's
own jumps, anisotropy and boundary conditions.

But the coupling through the solid (ααᵀ/λ, for Biot coefficients α and Lamé's λ) and off-diagonal
storage give positive off-diagonal entries. The smoother then does not reduce differences between
networks, and classical AMG does not interpolate them. So the second cycle interpolates all networks
alike, and relaxes them together at each node. It is invariant under any change of variables among
the networks, so it treats all their combinations equally well. The second cycle is omitted where
the positive coupling is weak.

A *mode* is a combination of the networks that decouples them on average. The *slowest* mode has the
least storage and exchange relative to its conductivity.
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

# ℓ1 Gauss–Seidel converges for any partition, which keeps the product of the two cycles definite.
_ON_THE_GRAPH: Defaults = {
    "strong_threshold": 0.5,
    "cycle_type": "W",  # With nearly rank-one conductivity tensors, each level slows a V-cycle.
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
    "relax_type_coarse": "Gaussian-elimination",
}
_TWO_CYCLES = {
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
    """Return a KSP with the prefix `mpet_` + name for the block of `probes`.

    `slowest` has the networks' weights in the slowest mode. If `options` are given, or the user has
    set a `pc_type`, that solver replaces coupled multigrid.

    `may_simplify` allows omitting the second cycle. Set it only if the block's row sums show all
    coupling between the networks. They do not for the block of `schur/long_waves.py`, in which a
    Laplacian couples the networks.
    """
    matrix, count = solvers.scope.own(probes.block.whole()), len(slowest)
    if probes.is_singular():
        # The shift is tiny, as exchange may make the diagonal far larger than the diffusion.
        shift(matrix, 10 * ROUNDING)
    if options or solvers.options.value(f"{name}pc_type"):
        return solvers.make(name, matrix, options or {})
    if may_simplify and not solvers.options.of_solver(name) and probes.is_like_a_laplacian():
        matrix.setBlockSize(1)  # Otherwise BoomerAMG would coarsen each network separately.
        return solvers.make(name, matrix, boomeramg(**_ON_THE_GRAPH))

    with Scope() as temporary:
        graph = temporary.own(_shared_graph(probes, slowest))
        coarser = hierarchy(name, graph, _HIERARCHY, solvers, temporary)
        prolongations = [temporary.own(kron_identity(P, count)) for P, _ in coarser]
        if prolongations:
            scale(prolongations[0], probes.block.free.ravel())
        levels = [matrix]
        for prolongation in prolongations:
            levels.append(temporary.own(galerkin(levels[-1], prolongation, count)))
            # Dropping the Dirichlet rows can leave coarse functions linearly dependent.
            shift(levels[-1], ROUNDING)
        by_nodes = [temporary.own(level.convert("baij", PETSc.Mat())) for level in levels]
        matrix.setBlockSize(1)  # Otherwise BoomerAMG would coarsen each network separately.

        def compose(pc: PETSc.PC) -> None:
            pc.setType("composite")
            pc.addCompositePCType("none")  # The `sub_0_` options make this BoomerAMG.
            pc.addCompositePCType("mg")
            pc.getCompositePC(1).setOperators(by_nodes[0])
            install_levels(pc.getCompositePC(1), by_nodes, prolongations)

        return solvers.make(name, matrix, _TWO_CYCLES, prepare=compose)


def _shared_graph(probes: Probes, slowest: NDArray) -> PETSc.Mat:
    """Return the graph Laplacian on the nodes from which the second cycle's interpolation comes.

    Its weights follow the slowest mode's conductivity. It has no boundary conditions, because the
    interpolation is also used for networks that have none. Where Dirichlet rows or a dominant mass
    term hide the conductivity, a node is linked to all its neighbours with equal weights.
    """
    comm, shared = probes.block.comm, probes.shared
    with Scope() as temporary:
        # A zero weight is replaced by a tiny one, so that every network contributes its edges.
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
