"""The networks' solver: multigrid, with an incomplete factor as its smoother if it needs one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from math import inf

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._model import Pencil
from ..._petsc import Scope, allreduce, multiply
from ..._report import FactorFailed, Indefinite
from ..._solvers import (
    CHOLESKY,
    DENSE,
    LU,
    MEDIUM,
    BlockSolver,
    Candidate,
    Convergence,
    Defaults,
    InnerSolvers,
    Operator,
    Points,
    Selected,
    Smoothing,
    accounted,
    boomeramg,
    by_options,
    column_centres,
    estimate_convergence,
    if_factorable,
    select,
)
from ..._system import FluxCells, NetworkBlock
from .darcy import Darcy
from .decoupling import Decoupling
from .discontinuous import subspace_solver
from .hybrid import hybridize

# On flat cells a lower threshold takes diagonal neighbours for strong ones.
NETWORK_CYCLE = boomeramg(strong_threshold=0.7)
_MULTIPLIER_CYCLE = boomeramg(strong_threshold=0.25)

# Beyond these steps on a random error, the user should know why the solve is slow.
_SLOW = 20


@dataclass(frozen=True)
class Networks:
    """The networks' block as a `Block`."""

    block: NetworkBlock
    """The block that the solvers are built on."""
    actual: NetworkBlock | Darcy
    """The operator that `block` stands for, on which the solvers are measured."""
    subspaces: list[PETSc.Mat]
    """For discontinuous pressures, the embeddings of the spaces that hold the smooth errors."""
    decoupling: Callable[[NetworkBlock], Decoupling]
    """Finds P for the block, or for its part in a subspace, once for all candidates."""
    points: Points
    """The positions of the networks' nodes."""

    name = "networks"

    @property
    def size(self) -> int:
        """Under congruence one mode counts, and with fluxes all of them and the pressures."""
        if self.actual is self.block and (self.subspaces or self.decoupling(self.block).P is None):
            return self.block.size * self.block.free.shape[1]
        return self.actual.size

    def decoupled(
        self,
        block: NetworkBlock,
        options: Defaults,
        solvers: InnerSolvers,
        coupled: Defaults | None = None,
        smoothing: Smoothing | None = None,
    ) -> Operator:
        solver = self.decoupling(block).solver("network_", options, solvers, coupled, smoothing)
        solvers.report.include(self.decoupling(block).report)
        return solver

    def solver_from(self, options: Defaults, solvers: InnerSolvers) -> BlockSolver:
        """Return a solver that gives each mode these options."""
        if not self.subspaces or solvers.options.value("network_pc_type"):
            return BlockSolver(self.decoupled(self.block, options, solvers))
        solvers.report.note("discontinuous pressures: Gauss-Seidel around continuous ones")
        return BlockSolver(
            subspace_solver(
                self.block, self.subspaces, lambda x: self.decoupled(x, options, solvers), solvers
            )
        )

    def trial(self, solver: BlockSolver, max_steps: int) -> Convergence:
        """Constant pressures are left out of the error, as they may have no energy."""
        block, free = self.block, self.block.free
        sums, counts = allreduce(block.comm, [block.magnitude.sum(axis=0), free.sum(axis=0)])
        sizes = free * np.sqrt(np.divide(counts, sums, np.zeros(len(sums)), where=sums > 0))
        ones = [multiply(x, np.ones(x.getLocalSize()[1])) for x in self.subspaces]
        constants = np.vstack([np.kron(x, np.eye(len(sums))) for x in ones or [np.ones(len(free))]])
        C = Operator(self.actual.multiply, self.actual.multiply)
        return estimate_convergence(
            solver.operator @ C, sizes.ravel(), block.comm, constants, max_steps
        )


def _smoothed(networks: Networks, solvers: InnerSolvers) -> BlockSolver:
    """Return multigrid between two applications of an incomplete factor."""
    block, actual = networks.block, networks.actual
    if isinstance(actual, Darcy) and (cells := actual.cells()):
        return BlockSolver(_hybridized(networks, actual, cells, solvers))
    smoothing = Smoothing(MEDIUM, networks.points, block.symmetric)
    if not networks.subspaces:
        return BlockSolver(networks.decoupled(block, NETWORK_CYCLE, solvers, None, smoothing))
    with Scope() as temporary:
        cycle = networks.solver_from(NETWORK_CYCLE, solvers).operator
        return BlockSolver(
            smoothing.smoother(temporary.own(block.whole()), solvers.scope).around(cycle)
        )


def _hybridized(
    networks: Networks, darcy: Darcy, cells: FluxCells, solvers: InnerSolvers
) -> Operator:
    count = networks.block.free.shape[1]
    with Scope() as temporary:
        local, E, H = hybridize(darcy, cells, temporary)

        @cache
        def points() -> NDArray | None:
            if (nodes := networks.points()) is None:
                return None
            return column_centres(E, nodes.repeat(count, axis=0))[::count]

        smoothing = Smoothing(DENSE, points)
        try:
            cycle = networks.decoupled(H, _MULTIPLIER_CYCLE, solvers, None, smoothing)
        except Indefinite as error:  # The networks' own block has been found to be definite.
            raise FactorFailed("The hybridized fluxes are not definite.") from error
        solvers.report.note("fluxes: hybridized")
        extension = solvers.operator(E.copy())
        return solvers.operator(local.copy()) + extension @ cycle @ extension.T


def _factored(networks: Networks, solvers: InnerSolvers) -> BlockSolver:
    if isinstance(networks.actual, Darcy):
        return BlockSolver(networks.actual.factored(solvers))
    options = CHOLESKY if networks.block.symmetric else LU
    return BlockSolver(networks.decoupled(networks.block, options, solvers, options))


# A solve takes about three iterations for each step.
NETWORKS = [
    Candidate("multigrid", 8, by_options(NETWORK_CYCLE)),
    Candidate("smoothed multigrid", 8, _smoothed),
    Candidate("factored", inf, if_factorable(_factored)),
]


def network_solver(
    block: NetworkBlock,
    actual: NetworkBlock | Darcy,
    subspaces: list[PETSc.Mat],
    method: str,
    pencil: Pencil | None,
    points: Points,
    solvers: InnerSolvers,
) -> Selected:
    """Select a solver. `method` is the value of `pc_mpet_network_solver`, or "naive"."""
    fluxes = actual.mass_solver if isinstance(actual, Darcy) else None
    is_ours = method == "auto" and not solvers.options.tune_pc("network_")
    is_ours &= actual is block or fluxes is not None

    def build() -> Selected:
        networks = Networks(
            block, actual, subspaces, cache(lambda x: Decoupling(x, method, pencil)), points
        )
        tried = NETWORKS
        # Only an enriched basis has several subspaces. It has the constant twice, and is singular.
        if not is_ours or len(subspaces) > 1:
            tried = NETWORKS[:1]
        selected = select(networks, tried, solvers)
        return replace(selected, name=solvers.described("network_", selected.name))

    selected = accounted(Networks.name, build, solvers)
    if (
        is_ours
        and not selected.is_good
        and selected.steps + (fluxes.steps if fluxes else 0) > _SLOW
    ):
        solvers.report.warn(
            "slow",
            "Multigrid is slow on the networks' block, which is too large to factor, so the "
            "solve may take many iterations. Look for flat cells, or strongly anisotropic "
            "conductivity.",
        )
    return selected
