"""Multigrid for the networks where it is measured to converge, and a factorization where not."""

from functools import cache, partial

import numpy as np

from ..._model import Pencil
from ..._petsc import Scope, allreduce, multiply
from ..._solvers import Candidate, Convergence, InnerSolvers, Operator, estimate_convergence, select
from ..._system import FrontEnd, NetworkBlock
from ..candidates import CHOLESKY, candidates
from .darcy import Darcy
from .decoupling import Decoupling
from .discontinuous import subspace_solver

# Beyond these steps on a random error, the user should know why the solve is slow.
_SLOW = 20


class Networks:
    with_fluxes = False
    """Whether the fluxes are factored too, since the block is a poor model of them."""

    def __init__(self, front_end: FrontEnd, scope: Scope) -> None:
        self._subspaces = front_end.network_subspaces(scope)
        self._constants = [multiply(x, np.ones(x.getLocalSize()[1])) for x in self._subspaces]

    def update(
        self,
        block: NetworkBlock,
        actual: NetworkBlock | Darcy,
        method: str,
        pencil: Pencil | None,
        solvers: InnerSolvers,
    ) -> Operator:
        """Build on `block`, and measure on the `actual` operator that it stands for."""
        subspaces = [] if solvers.chose("network_pc_type") else self._subspaces
        decoupling = cache(lambda block: Decoupling(block, method, pencil))

        def build(candidate: Candidate, own: InnerSolvers) -> Operator:
            def solver_for(block: NetworkBlock) -> Operator:
                solver = decoupling(block).solver("network_", candidate.options, own)
                own.report.include(decoupling(block).report)
                return solver

            if candidate.options is CHOLESKY:
                return actual.factored(own) if isinstance(actual, Darcy) else solver_for(block)
            if subspaces:
                own.report.note("discontinuous pressures: Gauss-Seidel around continuous ones")
                return subspace_solver(block, subspaces, solver_for, own)
            return solver_for(block)

        size, fluxes = actual.size, actual.mass_solver if isinstance(actual, Darcy) else None
        if actual is block and (subspaces or decoupling(block).P is None):
            size *= block.free.shape[1]
        tried = candidates("networks", size, solvers)
        is_ours = method == "auto" and not solvers.tuned("network_")
        is_ours &= actual is block or isinstance(actual, Darcy)
        # Only an enriched basis has several subspaces. It has the constant twice, and is singular.
        if not is_ours or len(subspaces) > 1:
            del tried[1:]
        elif fluxes and fluxes.candidate.options is CHOLESKY and len(tried) > 1:
            solvers.report.note("networks: factored, as that adds little to the fluxes' factor")
            del tried[0]
        measure = partial(self._measure, block, actual)
        selected = select("networks", tried, build, measure, block.magnitude, solvers)

        solvers.inverse_norm = selected.convergence.inverse_norm
        self.with_fluxes = isinstance(actual, Darcy) and selected.candidate.options is CHOLESKY
        steps = selected.convergence.steps + (fluxes.convergence.steps if fluxes else 0)
        if is_ours and not selected.is_good and steps > _SLOW:
            solvers.report.warn(
                "networks",
                "Multigrid is slow on the networks' block, which is too large to factor, so the "
                "solve may take many iterations. Look for flat cells, or strongly anisotropic "
                "conductivity.",
            )
        return selected.solver

    def _measure(
        self, block: NetworkBlock, actual: NetworkBlock | Darcy, solver: Operator
    ) -> Convergence:
        """The constants are left out, as they may have no energy."""
        free = block.free
        sums, counts = allreduce(block.comm, [block.magnitude.sum(axis=0), free.sum(axis=0)])
        sizes = free * np.sqrt(np.divide(counts, sums, np.zeros(len(sums)), where=sums > 0))
        constants = [np.kron(x, np.eye(len(sums))) for x in self._constants or [np.ones(len(free))]]
        C = Operator(actual.multiply, actual.multiply)
        return estimate_convergence(solver @ C, sizes.ravel(), block.comm, np.vstack(constants))
