"""The solid's compliance estimated from the operator alone, where no form tells it."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._model import Model
from ..._petsc import (
    Scope,
    allreduce,
    any_rank,
    diagonal,
    diagonal_matrix,
    energy,
    extremes,
    galerkin,
    gather,
    multiply,
    numbering,
    random_vector,
    scatter,
    sparse,
    to_rows,
)
from ..._report import Report
from ..._solvers import Operator
from ..._system import Blocks, SchurMass

# What boundaries and the shapes of cells do to the local estimate in a uniform solid.
_UNIFORM_SPREAD = 30
# What one cycle in place of A⁻¹, and the inf-sup constant, do to its size.
_ESTIMATE_ERROR = 4


def estimate_compliance(
    blocks: Blocks,
    mass: PETSc.Mat | None,
    displacement: Operator,
    model: Model,
    scope: Scope,
    report: Report,
) -> SchurMass:
    """Take its variation from the diagonal of B D Bᵀ, and its size from one solve."""
    comm, rows = blocks.comm, blocks.loading
    local = gather(_diagonal_estimate(blocks), rows)
    weight = _mass_like(blocks, mass, local.sum(axis=1), scope)

    loads = np.sqrt(local / diagonal(weight)[:, None])
    seen = (rows >= 0).all(axis=1) & local.any(axis=1)
    least, greatest = extremes(comm, loads[seen] ** 2)
    uniform = any_rank(comm, seen) and bool((greatest <= _UNIFORM_SPREAD * least).all())
    if uniform:
        loads[:] = np.sqrt(allreduce(comm, local[seen].sum(axis=0)))
    else:
        # A node that no free displacement reaches still needs a weight.
        loads = np.where((local > 0) | (rows < 0), loads, extremes(comm, loads)[1])

    # On all of space, B A⁻¹ Bᵀ is exactly M/2μ, so any pressure that the mesh resolves will do.
    nodal = multiply(weight, random_vector(comm, len(rows))) / diagonal(weight) ** 1.5
    squares = (loads**2).sum(axis=1, keepdims=True)
    pressure = (rows >= 0) * nodal[:, None] * loads / np.where(squares > 0, squares, 1)
    force = multiply(blocks.coupling, scatter(pressure, rows, len(blocks.free_pressures)), True)
    work = allreduce(comm, force @ displacement(force))
    weight.scale(work / energy(weight, (pressure * loads).sum(axis=1)))
    estimate = SchurMass(weight, loads, uniform)
    _calibrate(estimate, blocks, mass, model, report)
    return estimate


def nodal_compliances(blocks: Blocks) -> NDArray:
    """Return D: the inverse of A's block at each node, for its free components."""
    return blocks.triangle.inverted_diagonal()


def by_node(blocks: Blocks, tables: NDArray) -> PETSc.Mat:
    """Return the block diagonal matrix with a table for each node of the displacement."""
    shape, size = tables.shape[:2], tables[..., 0].size
    rows, columns = np.arange(size).reshape(shape), numbering(blocks.comm, shape)
    return sparse(blocks.comm, (size, size), rows[:, :, None], columns[:, None, :], tables)


def loads_matrix(blocks: Blocks, compliance: SchurMass) -> PETSc.Mat:
    """Return Y."""
    rows = blocks.loading
    shape = len(rows), len(blocks.free_pressures)
    columns = blocks.pressures.getOwnershipRange()[0] + rows
    nodes = np.arange(len(rows))[:, None]
    return sparse(blocks.comm, shape, nodes, columns, compliance.loads * (rows >= 0))


def _calibrate(
    estimate: SchurMass, blocks: Blocks, mass: PETSc.Mat | None, model: Model, report: Report
) -> None:
    """Scale a uniform estimate to the stated moduli, or say how they contradict it."""
    rows = blocks.total_pressure
    if rows is None or not estimate.uniform or model.mu is None or model.lmbda is None:
        return
    estimated = energy(estimate.mass, estimate.loads[:, 0] * (rows >= 0))
    if model.lmbda < np.inf:
        # Taken from the block M/λ, the mass carries the equations' scaling with it.
        stated = model.lmbda * energy(
            blocks.pressures, scatter(1, rows, len(blocks.free_pressures))
        )
    else:
        stated = np.inf if mass is None else energy(mass, rows >= 0)
    ratio = stated / (2 * model.mu) / estimated
    if 1 / _ESTIMATE_ERROR < ratio < _ESTIMATE_ERROR:
        estimate.mass.scale(ratio)
    elif model.lmbda < np.inf:
        report.contradict(
            f"pc_mpet_lambda over pc_mpet_mu is about {ratio:.2g} times the operator's"
        )


def _diagonal_estimate(blocks: Blocks) -> NDArray:
    assert blocks.coupling is not None
    with Scope() as temporary:
        moved = blocks.coupling.matMult(temporary.own(by_node(blocks, nodal_compliances(blocks))))
        BD, B = (to_rows(x) for x in (temporary.own(moved), blocks.coupling))
    return np.ravel(BD.multiply(B).sum(axis=1)).clip(0)


def _mass_like(blocks: Blocks, mass: PETSc.Mat | None, local: NDArray, scope: Scope) -> PETSc.Mat:
    """Return the mass matrix, else the block M/λ, else the diagonal estimate itself."""
    if mass is not None:
        return scope.own(mass.convert("aij", PETSc.Mat()))
    comm = blocks.comm
    if blocks.total_pressure is not None:
        entries = gather(diagonal(blocks.pressures), blocks.total_pressure)
        if not any_rank(comm, entries <= 0):
            with Scope() as temporary:
                basis = temporary.own(blocks.selection(blocks.total_pressure))
                return scope.own(galerkin(blocks.pressures, basis))
    entries = np.where(local > 0, local, extremes(comm, local)[1])
    return scope.own(diagonal_matrix(comm, entries))
