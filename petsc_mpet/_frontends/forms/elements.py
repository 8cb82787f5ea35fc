"""One finite element space inside another, from their bases on the reference cell."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import SHIFT, scale, sparse

# The fit leaves rounding beyond these, even where a coarse function vanishes.
_DIGITS = 12


@dataclass(frozen=True)
class Nodes:
    """The unknowns of a scalar space, as this rank has them."""

    by_cell: NDArray
    """Their global numbers, in each cell."""
    owned: NDArray
    """The numbers that this rank owns, in order."""
    basis: Callable[[NDArray], NDArray]
    """The values of a cell's basis functions, with a row for each point of the reference cell."""

    def times(self, count: int) -> "Nodes":
        """Return the space of so many components, node by node."""
        by_cell, owned = (
            count * x[..., None] + np.arange(count) for x in (self.by_cell, self.owned)
        )
        return Nodes(
            by_cell.reshape(-1, count * self.by_cell.shape[1]),
            owned.ravel(),
            lambda points: np.kron(self.basis(points), np.eye(count)),
        )


def sample_points(dimension: int, count: int) -> NDArray:
    """Return enough points in the unit simplex to tell so many basis functions apart."""
    return np.random.default_rng(0).dirichlet(np.ones(dimension + 1), 8 * count)[:, 1:]


def complete_degree(space: Nodes, dimension: int) -> int:
    """Return the degree up to which it has all polynomials, bubbles aside."""
    points, degree = sample_points(dimension, space.by_cell.shape[1]), 1
    basis = space.basis(points)[:: len(space.basis(points[:1]))]
    while True:
        power = points[:, 0] ** (degree + 1)
        if np.abs(basis @ np.linalg.lstsq(basis, power, rcond=None)[0] - power).max() > SHIFT:
            return degree
        degree += 1


def local_embedding(coarse: Nodes, fine: Nodes, dimension: int) -> NDArray:
    """Return a cell's coarse basis functions in its fine ones, as columns."""
    points = sample_points(dimension, fine.by_cell.shape[1])
    return np.linalg.lstsq(fine.basis(points), coarse.basis(points), rcond=None)[0]


def global_embedding(comm: MPI.Intracomm, local: NDArray, coarse: Nodes, fine: Nodes) -> PETSc.Mat:
    """Return the matrix that is `local` in every cell."""
    nodes, first_seen = np.unique(fine.by_cell, return_index=True)
    owned = np.isin(nodes, fine.owned)
    cells, corners = np.divmod(first_seen[owned], len(local))
    rows, shape = np.searchsorted(fine.owned, nodes[owned]), (len(fine.owned), len(coarse.owned))
    weights = local.round(_DIGITS)[corners]
    return sparse(comm, shape, rows[:, None], coarse.by_cell[cells], weights)


def continuous_subspaces(
    comm: MPI.Intracomm, fine: Nodes, linear: Nodes, constants: Nodes, dimension: int
) -> list[PETSc.Mat]:
    """Return embeddings of the spaces that hold a discontinuous space's smooth errors.

    Enriched Galerkin has the constants twice, so its basis is nearly dependent on all smooth
    functions. Its subspaces are therefore the cells' constants, the continuous functions less
    their cell means, and the continuous functions.
    """
    count = fine.by_cell.shape[1]
    if count == 1:
        return []
    points = sample_points(dimension, count)
    basis = fine.basis(points)
    if np.linalg.matrix_rank(basis, SHIFT) == count:
        return [global_embedding(comm, local_embedding(linear, fine, dimension), linear, fine)]

    is_constant = np.ptp(basis, axis=0) < SHIFT
    continuous = np.zeros((count, linear.by_cell.shape[1]))
    continuous[~is_constant] = np.linalg.lstsq(
        basis[:, ~is_constant], linear.basis(points), rcond=None
    )[0]
    slopes = continuous - is_constant[:, None] / continuous.shape[1]
    embeddings = [(is_constant[:, None] * 1.0, constants), (slopes, linear), (continuous, linear)]
    result = [global_embedding(comm, local, coarse, fine) for local, coarse in embeddings]
    # A constant has no slope, so one node is left out to keep that block regular.
    scale(result[1], columns=linear.owned != 0)
    return result
