"""Selecting the solver for the *network block*, which couples the pressures of all fluid networks.

Where possible a change of variables P, the *congruence*, decouples the block into scalar *modes*
(see `decoupling.py`). P comes from the matrix, or from the *pencil*: the small matrices of
conductivity and of storage and exchange that the user's stated parameters give.

The *candidate* solvers in `NETWORK_CANDIDATES` are tried in turn: multigrid, multigrid with an
incomplete factorization as a further smoother, and a complete factorization. The number in each is
its limit on the *steps*: the GMRES iterations that reduce a random error to 1%.
"""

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

# On flat cells, a lower threshold would count diagonal neighbours as strongly coupled.
NETWORK_CYCLE = boomeramg(strong_threshold=0.7)
# The cycle for H of `hybrid.py`, whose unknowns are the multipliers on the facets.
_MULTIPLIER_CYCLE = boomeramg(strong_threshold=0.25)

# If the networks' and the fluxes' solvers together need more steps than this, the user is warned.
_WARNING_STEPS = 20


@dataclass(frozen=True)
class Networks:
    """The network block, with the `Block` interface that `select` needs."""

    block: NetworkBlock
    """The block that the solvers are built on."""
    actual: NetworkBlock | Darcy
    """The operator that the solvers are measured on. It is `block` itself, unless Darcy fluxes have
    been eliminated. It is then their exact Schur complement, which `block` approximates.
    """
    subspaces: list[PETSc.Mat]
    """For discontinuous pressures, the embeddings of the coarse spaces: the continuous functions of
    degree 1 and, for enriched Galerkin, the piecewise constants. Otherwise empty.
    """
    decoupling: Callable[[NetworkBlock], Decoupling]
    """Returns the `Decoupling` of `block` or of a coarse block, cached for all candidates."""
    points: Points
    """A function that returns the coordinates of the networks' nodes."""

    name = "networks"

    @property
    def size(self) -> int:
        """The number of unknowns of the largest matrix that a complete factorization would take.

        That is one mode if P decouples the networks, and otherwise all networks. With Darcy fluxes
        it is all fluxes and pressures.
        """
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
        """Return `Decoupling.solver` for this block, and add its decision to the report.

        `options` are for each mode's KSP. If the networks have to be solved together, their KSP
        gets the options `coupled`, or coupled multigrid if that is None.
        """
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
        """Measure the solver. Constant pressures are not counted, as they may have no energy."""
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
    """Return multigrid between two applications of an incomplete factorization.

    Darcy fluxes are hybridized first, if their element matrices are available.
    """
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
    """Return the solver U⁻¹ + F H⁻¹ Fᵀ of `hybrid.py`, with smoothed multigrid for H."""
    count = networks.block.free.shape[1]
    with Scope() as temporary:
        local, F, H = hybridize(darcy, cells, temporary)

        @cache
        def points() -> NDArray | None:
            if (nodes := networks.points()) is None:
                return None
            return column_centres(F, nodes.repeat(count, axis=0))[::count]

        smoothing = Smoothing(DENSE, points)
        try:
            cycle = networks.decoupled(H, _MULTIPLIER_CYCLE, solvers, None, smoothing)
        except Indefinite as error:
            # The network block is known to be definite, so only this candidate is at fault.
            raise FactorFailed("The matrix of the hybridized fluxes is not definite.") from error
        solvers.report.note("fluxes: hybridized")
        extension = solvers.operator(F.copy())
        return solvers.operator(local.copy()) + extension @ cycle @ extension.T


def _factored(networks: Networks, solvers: InnerSolvers) -> BlockSolver:
    if isinstance(networks.actual, Darcy):
        return BlockSolver(networks.actual.factored(solvers))
    options = CHOLESKY if networks.block.symmetric else LU
    return BlockSolver(networks.decoupled(networks.block, options, solvers, options))


# The outer solve takes about three iterations for each step of the networks' solver.
NETWORK_CANDIDATES = [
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
    """Select a solver for `block`, and warn if it is slow. See `Networks` for the arguments.

    `method` is the value of `pc_mpet_network_solver`, or "naive" for P = I. Only the first
    candidate is built if the user has set that option or an option of the networks' PC.
    """
    fluxes = actual.mass_solver if isinstance(actual, Darcy) else None
    is_automatic = method == "auto" and not solvers.options.tune_pc("network_")
    is_automatic &= actual is block or fluxes is not None

    def build() -> Selected:
        networks = Networks(
            block, actual, subspaces, cache(lambda x: Decoupling(x, method, pencil)), points
        )
        tried = NETWORK_CANDIDATES
        # Only an enriched Galerkin space has several subspaces. Its basis contains the constant
        # function twice, so its matrix is singular and cannot be factored.
        if not is_automatic or len(subspaces) > 1:
            tried = NETWORK_CANDIDATES[:1]
        selected = select(networks, tried, solvers)
        return replace(selected, name=solvers.described("network_", selected.name))

    selected = accounted(Networks.name, build, solvers)
    if (
        is_automatic
        and not selected.is_good
        and selected.steps + (fluxes.steps if fluxes else 0) > _WARNING_STEPS
    ):
        solvers.report.warn(
            "slow",
            "Multigrid is slow on the networks' block, which is too large to factor, so the "
            "solve may take many iterations. Look for flat cells, or strongly anisotropic "
            "conductivity.",
        )
    return selected
