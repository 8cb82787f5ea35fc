"""Hybridization of Darcy's law, for a flux mass matrix that its diagonal approximates badly.

With the fluxes eliminated, the block of the fluid networks' pressures is C = C₀ + B M⁻¹ Bᵀ. M is
the fluxes' mass matrix, B is their divergence, and C₀ has the pressures' own terms, such as storage
and exchange. The pressures are discontinuous, so C₀ has one block for each cell.

Let each cell have its own copy of its fluxes, so that M has one block for each cell too. Let X take
the jumps between the copies across the interior facets, and let a *multiplier* on each such facet
force its jump to zero. With g = M⁻¹Bᵀ and U = C₀ + Bg, which are computed cell by cell,

    C⁻¹ = U⁻¹ + F H⁻¹ Fᵀ,      F = U⁻¹gᵀXᵀ,      H = X (M⁻¹ − g U⁻¹gᵀ) Xᵀ

(Arnold and Brezzi, RAIRO Modél. Math. Anal. Numér. 19, 1985). Both terms are positive semidefinite,
so one multigrid cycle can replace H⁻¹. X is scaled so that the multipliers are the pressures on the
facets. H is then an ordinary `NetworkBlock`, and the change of variables that decouples the
networks decouples H too. A flux unknown is *free* if it has no Dirichlet condition.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    ROUNDING,
    Scope,
    allreduce,
    any_rank,
    cell_blocks,
    diagonal,
    diagonal_matrix,
    extremes,
    gather,
    masked_rows,
    matmul,
    multiply,
    numbering,
    projected,
    scale,
    sparse,
    values_at,
)
from ..._report import FactorFailed
from ..._system import FluxCells, NetworkBlock
from .darcy import Darcy

# A flux basis function whose net outflow from a cell is below this fraction of the largest outflow
# is taken to have none.
_NO_OUTFLOW = 1e-8


class Hybridized(NamedTuple):
    """The matrices in C⁻¹ = U⁻¹ + F H⁻¹ Fᵀ."""

    local: PETSc.Mat
    """U⁻¹."""
    extension: PETSc.Mat
    """F, which maps the multipliers to the pressures in the cells."""
    multipliers: NetworkBlock
    """H. Its unknowns are numbered as the fluxes are, by node of the flux space and by network.

    Unknowns that carry no multiplier, such as those on the boundary, are not free.
    """


def hybridize(darcy: Darcy, cells: FluxCells, scope: Scope) -> Hybridized:
    """Return the matrices in C⁻¹, which `scope` owns, or raise `FactorFailed`."""
    comm, (size, count) = darcy.block.comm, darcy.block.free.shape
    # A cell's unknowns are ordered by node, and at each node by network.
    rows = _by_network(cells.pressure_nodes, count)
    pressures = numbering(comm, (size * count,))[rows]
    facets, slots = _by_network(cells.flux_nodes, count), len(darcy.rows[0]) * count
    M, B, is_free = _darcy_by_cell(darcy, cells, pressures)

    with Scope() as temporary:
        # `places` and `broken` are the local and the global numbers of the cells' copies of the
        # fluxes. R gives each copy the value of its flux unknown, of which this rank has `slots`.
        places = np.arange(facets.size).reshape(facets.shape)
        broken = numbering(comm, facets.shape)
        R = temporary.own(sparse(comm, (facets.size, slots), places, facets, is_free))

        def over_both_cells(values: NDArray) -> NDArray:
            """Return, for each copy of a flux unknown, the sum of `values` over all its copies."""
            return multiply(R, multiply(R, 1.0 * values, True)).reshape(facets.shape)

        # The entries of X are the outflows, which are opposite in the two cells of a facet. A basis
        # function without net outflow gets ±`largest` instead.
        outflow = B.sum(axis=1)
        largest = np.tile(
            extremes(comm, np.abs(outflow).reshape(-1, count))[1], cells.flux_nodes.shape[1]
        )
        side = np.sign(2 * broken - over_both_cells(broken))
        jump = np.where(np.abs(outflow) > _NO_OUTFLOW * largest, outflow, largest * side)
        jump *= over_both_cells(is_free) == 2

        both = is_free[:, :, None] & is_free[:, None, :]
        inverse = _symmetric(_inverses(comm, np.where(both, M, np.eye(facets.shape[1])))) * both
        g = inverse @ _transposed(B)
        U_inverse = _inverses(comm, _storage_by_cell(darcy, pressures) + B @ g)
        local = _symmetric(inverse - g @ U_inverse @ _transposed(g))
        local *= jump[:, :, None] * jump[:, None, :]
        by_cell = sparse(comm, (facets.size,) * 2, places[:, :, None], broken[:, None, :], local)
        H = scope.own(projected(temporary.own(by_cell), R))

    is_used = diagonal(H) > 0
    selection = scope.own(diagonal_matrix(comm, is_used))
    block = NetworkBlock(H, selection, masked_rows(is_used).reshape(-1, count))
    weights, rows = U_inverse @ _transposed(g) * jump[:, None, :], rows[:, :, None]
    F = sparse(comm, (size * count, slots), rows, facets[:, None, :], weights)
    within_cells = sparse(comm, (size * count,) * 2, rows, pressures[:, None, :], U_inverse)
    return Hybridized(scope.own(within_cells), scope.own(F), block)


def _inverses(comm: MPI.Intracomm, tables: NDArray) -> NDArray:
    if any_rank(comm, ~(np.linalg.slogdet(tables)[0] > 0)):
        raise FactorFailed("The fluxes cannot be hybridized, as a cell's matrix is not definite.")
    return np.linalg.inv(tables)


def _transposed(tables: NDArray) -> NDArray:
    return tables.swapaxes(1, 2)


def _symmetric(tables: NDArray) -> NDArray:
    return (tables + _transposed(tables)) / 2


def _by_network(nodes: NDArray, count: int) -> NDArray:
    """Return each cell's unknowns from its `nodes`, with `count` networks at each node."""
    return (count * nodes[:, :, None] + np.arange(count)).reshape(
        len(nodes), count * nodes.shape[1]
    )


def _darcy_by_cell(
    darcy: Darcy, cells: FluxCells, pressures: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each cell's M and B, scaled so that C = C₀ + B M⁻¹ Bᵀ, and a mask of free fluxes."""
    comm, count = darcy.block.comm, darcy.block.free.shape[1]
    own = np.append(numbering(comm, (darcy.mass.getLocalSize()[0],)), -1)
    fluxes = np.stack([values_at(comm, own[x], cells.flux_nodes) for x in darcy.rows], axis=2)
    flat = fluxes.reshape(len(fluxes), count * fluxes.shape[1])
    with Scope() as scope:
        Gt = cell_blocks(scope.own(darcy.gradient.transpose(PETSc.Mat())), pressures, flat)
    B = -cell_blocks(darcy.divergence, pressures, flat) * (flat >= 0)[:, None, :]

    # The fluxes may be in another order than the networks. The size of B's block between each
    # network and each flux shows which flux belongs to which network.
    shape = len(B), pressures.shape[1] // count, count, fluxes.shape[1], count
    products, squares = (
        allreduce(comm, (x * B).reshape(shape).sum(axis=(0, 1, 3))) for x in (Gt, B)
    )
    order, entries = squares.argmax(axis=1), diagonal(darcy.mass)
    if len(set(order)) < count or not products[np.arange(count), order].all():
        raise FactorFailed("The fluxes cannot be hybridized, as not every network has its own.")
    M = np.zeros((len(B), *shape[3:], *shape[3:]))
    for network, flux in enumerate(order):
        # The form's element matrices may differ from the assembled matrix by a factor, and the
        # gradient block may differ from Bᵀ by another.
        masses, is_free = cells.masses[flux], fluxes[:, :, flux] >= 0
        sums = (masses.diagonal(0, 1, 2) * is_free).sum(), gather(entries, darcy.rows[flux]).sum()
        stated, actual = allreduce(comm, sums)
        factor = actual / stated * squares[network, flux] / products[network, flux]
        M[:, :, network, :, network] = factor * masses
    width = flat.shape[1]
    B = B.reshape(shape)[..., order].reshape(B.shape)
    return M.reshape(len(B), width, width), B, (fluxes[..., order] >= 0).reshape(flat.shape)


def _storage_by_cell(darcy: Darcy, pressures: NDArray) -> NDArray:
    """Return each cell's block of C₀, with a tiny shift so that rounding leaves it definite."""
    with Scope() as scope:
        lumped = scope.own(darcy.gradient.duplicate(copy=True))
        scale(lumped, 1 / diagonal(darcy.mass))
        whole, flow = (
            cell_blocks(scope.own(x), pressures, pressures)
            for x in (darcy.block.whole(), matmul(darcy.divergence, lumped))
        )
    return _symmetric(whole + flow) + ROUNDING * whole * np.eye(pressures.shape[1])
