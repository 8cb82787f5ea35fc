"""Multigrid for the networks where it is measured to serve, and a factorization where not."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._model import Pencil
from .._petsc import (
    AT_ALL,
    InnerSolvers,
    Solver,
    Trial,
    allreduce,
    first_that_serves,
    is_factorable,
    multiply,
    solve,
    trial,
)
from .._report import Report
from .._system import Darcy, NetworkBlock
from .choice import network_solver
from .discontinuous import subspace_solver

# A solve takes about three iterations for each such step on a random error.
_MOST_STEPS = 8
# Beyond these the user should know why the solve is slow.
_SLOW = 20


@dataclass(frozen=True)
class Networks:
    solver: Solver
    inverse_norm: float
    with_fluxes: bool
    """Whether the fluxes are factored too, since the block is no stand-in for them."""


def serving_solver(
    block: NetworkBlock,
    actual: NetworkBlock | Darcy,
    subspaces: list[PETSc.Mat],
    method: str,
    pencil: Pencil | None,
    dimension: int,
    solvers: InnerSolvers,
    report: Report,
) -> Networks:
    """Build on `block`, and measure on the `actual` operator that it stands for."""
    notes = Report()
    solver_for = partial(network_solver, method=method, pencil=pencil, report=notes)

    def multigrid(own: InnerSolvers) -> Solver:
        if not subspaces or own.chose("network_pc_type"):
            return solver_for(block, solvers=own)
        notes.note("discontinuous pressures: Gauss-Seidel around continuous ones")
        return subspace_solver(block, subspaces, partial(solver_for, solvers=own), own)

    def factored(own: InnerSolvers) -> Solver:
        notes.lines.clear()
        if isinstance(actual, Darcy):
            return actual.factored(own)
        return solver_for(block, solvers=own, factored=True)

    is_darcy = isinstance(actual, Darcy)
    ours = method == "auto" and not solvers.tuned("network_") and (is_darcy or actual is block)
    # Only an enriched basis has several subspaces. It has the constant twice, and is singular.
    fits = is_factorable(actual.size, dimension, AT_ALL) and len(subspaces) < 2
    constants = [multiply(x, np.ones(x.getLocalSize()[1])) for x in subspaces]
    candidates = [multigrid, factored] if ours and fits else [multigrid]
    # Where the fluxes alone had to be factored, taking in the pressures costs little more.
    if isinstance(actual, Darcy) and actual.mass_is_factored:
        del candidates[:-1]
    measure = partial(_trial, block=block, actual=actual, constants=constants)
    solver, trials = first_that_serves(candidates, measure, _MOST_STEPS, solvers)

    report.include(notes)
    is_factored = candidates[len(trials) - 1] is factored
    if is_factored:
        slow = f"multigrid needs {trials[0].steps:.0f} steps on a random error"
        why = slow if len(trials) > 1 else "their mass matrix is"
        report.note(f"networks: factored{' with the fluxes' * is_darcy}, as {why}")
    elif ours and trials[0].steps > _SLOW:
        report.warn(
            "networks",
            "Multigrid is slow on the networks' block, which is too large to factor, so the solve "
            "may take many iterations. Look for flat cells, or strongly anisotropic conductivity.",
        )
    return Networks(solver, trials[-1].inverse_norm, is_darcy and is_factored)


def _trial(
    solver: Solver, block: NetworkBlock, actual: NetworkBlock | Darcy, constants: list[NDArray]
) -> Trial:
    """The `constants` are left out, or else equal nodal values, as they may have no energy."""
    free = block.free
    sums, counts = allreduce(block.comm, [block.magnitude.sum(axis=0), free.sum(axis=0)])
    sizes = free * np.sqrt(np.divide(counts, sums, np.zeros(len(sums)), where=sums > 0))
    left_out = np.vstack([np.kron(x, np.eye(len(sums))) for x in constants or [np.ones(len(free))]])

    def preconditioned(error: NDArray) -> NDArray:
        return solve(solver, block.comm, actual.multiply(error))

    return trial(preconditioned, sizes.ravel(), left_out, block.comm)
