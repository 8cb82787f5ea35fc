"""Estimating the solid's compliance from the matrix alone, where the UFL form does not give it.

A is the displacement block, and B couples the displacement to the pressures. The *compliance* is
the approximation B A⁻¹ Bᵀ ≈ Yᵀ W Y, stored as a `SchurMass`. W is a weighted mass matrix. Y sums,
at each node, the pressures that appear in the momentum equation, with weights called *loads*.

Φ is the block diagonal matrix of the inverses of A's blocks at each node. M is the unweighted mass
matrix, and μ and λ are the Lamé parameters. With a total pressure W ≈ M/2μ, and the total
pressure's own block is M/λ.
"""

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

# In a uniform solid, boundaries and the cells' shapes make the local estimate vary by up to this
# factor. A solid whose estimate varies no more is treated as uniform.
_UNIFORM_SPREAD = 30
# The factor by which the estimate's overall size may be wrong, because of the inf-sup constant and
# because one multigrid cycle replaces A⁻¹.
_ESTIMATE_ERROR = 4


def estimate_compliance(
    blocks: Blocks,
    mass: PETSc.Mat | None,
    displacement: Operator,
    model: Model,
    scope: Scope,
    report: Report,
) -> SchurMass:
    """Return the compliance, with its variation from diag(B Φ Bᵀ) and its size from one solve.

    `mass` is M, if it is available. `displacement` is the solver for A. `scope` owns the result's
    matrix.
    """
    comm, rows = blocks.comm, blocks.loading
    local = gather(_diagonal_estimate(blocks), rows)
    weight = _mass_like(blocks, mass, local.sum(axis=1), scope)

    loads = np.sqrt(local / diagonal(weight)[:, None])
    informative = (rows >= 0).all(axis=1) & local.any(axis=1)
    least, greatest = extremes(comm, loads[informative] ** 2)
    uniform = any_rank(comm, informative) and bool((greatest <= _UNIFORM_SPREAD * least).all())
    if uniform:
        loads[:] = np.sqrt(allreduce(comm, local[informative].sum(axis=0)))
    else:
        # A node that is coupled to no free displacement still needs a weight, and gets the largest.
        loads = np.where((local > 0) | (rows < 0), loads, extremes(comm, loads)[1])

    # In an unbounded solid, B A⁻¹ Bᵀ is exactly M/2μ, so any pressure that the mesh resolves gives
    # the size of W.
    nodal = multiply(weight, random_vector(comm, len(rows), "compliance")) / diagonal(weight) ** 1.5
    squares = (loads**2).sum(axis=1, keepdims=True)
    pressure = (rows >= 0) * nodal[:, None] * loads / np.where(squares > 0, squares, 1)
    force = multiply(blocks.coupling, scatter(pressure, rows, len(blocks.free_pressures)), True)
    work = allreduce(comm, force @ displacement(force))
    weight.scale(work / energy(weight, (pressure * loads).sum(axis=1)))
    estimate = SchurMass(weight, loads, uniform)
    _calibrate(estimate, blocks, mass, model, report)
    return estimate


def nodal_compliances(blocks: Blocks) -> NDArray:
    """Return Φ's blocks: the inverse of A's block at each node, among its free components."""
    return blocks.triangle.inverted_diagonal()


def by_node(blocks: Blocks, tables: NDArray) -> PETSc.Mat:
    """Return the block diagonal matrix whose blocks are `tables`, one for each node of A."""
    shape, size = tables.shape[:2], tables[..., 0].size
    rows, columns = np.arange(size).reshape(shape), numbering(blocks.comm, shape)
    return sparse(blocks.comm, (size, size), rows[:, :, None], columns[:, None, :], tables)


def loads_matrix(blocks: Blocks, compliance: SchurMass) -> PETSc.Mat:
    """Return Y, which has a row for each node and a column for each pressure unknown."""
    rows = blocks.loading
    shape = len(rows), len(blocks.free_pressures)
    columns = blocks.pressures.getOwnershipRange()[0] + rows
    nodes = np.arange(len(rows))[:, None]
    return sparse(blocks.comm, shape, nodes, columns, compliance.loads * (rows >= 0))


def _calibrate(
    estimate: SchurMass, blocks: Blocks, mass: PETSc.Mat | None, model: Model, report: Report
) -> None:
    """Rescale a uniform estimate to the stated μ and λ, or report that they contradict it."""
    rows = blocks.total_pressure
    if rows is None or not estimate.uniform or model.mu is None or model.lmbda is None:
        return
    estimated = energy(estimate.mass, estimate.loads[:, 0] * (rows >= 0))
    if model.lmbda < np.inf:
        # M is taken from the block M/λ, so that it includes the user's scaling of the equations.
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
            f"pc_mpet_lambda over pc_mpet_mu is about {ratio:.2g} times that ratio in the operator"
        )


def _diagonal_estimate(blocks: Blocks) -> NDArray:
    """Return the diagonal of B Φ Bᵀ."""
    assert blocks.coupling is not None
    with Scope() as temporary:
        moved = blocks.coupling.matMult(temporary.own(by_node(blocks, nodal_compliances(blocks))))
        B_Phi, B = (to_rows(x) for x in (temporary.own(moved), blocks.coupling))
    return np.ravel(B_Phi.multiply(B).sum(axis=1)).clip(0)


def _mass_like(blocks: Blocks, mass: PETSc.Mat | None, local: NDArray, scope: Scope) -> PETSc.Mat:
    """Return a matrix with the shape of W: M, or else the block M/λ, or else diag(`local`)."""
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
