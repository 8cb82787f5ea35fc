"""Interpolation matrices that embed one finite element space in another on the same mesh.

The coarse basis functions are fitted by the fine ones at sample points of the reference cell. That
needs only the values of the basis functions, so it works in every library and for enriched
elements.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import SHIFT, scale, sparse

# Interpolation weights are rounded to this many decimals. The least-squares fit leaves rounding
# error beyond them, even where the exact weight is zero.
_DIGITS = 12


@dataclass(frozen=True)
class Nodes:
    """This rank's view of a finite element space: the numbers of its unknowns, and its basis."""

    by_cell: NDArray
    """The global numbers of the unknowns, with a row for each cell."""
    owned: NDArray
    """The global numbers of the unknowns that this rank owns, in ascending order."""
    basis: Callable[[NDArray], NDArray]
    """Evaluates the basis on the reference cell: a row per point, and a column per function."""

    def times(self, count: int) -> "Nodes":
        """Return the vector space with `count` components in this space, numbered node by node."""
        by_cell, owned = (
            count * x[..., None] + np.arange(count) for x in (self.by_cell, self.owned)
        )
        return Nodes(
            by_cell.reshape(-1, count * self.by_cell.shape[1]),
            owned.ravel(),
            lambda points: np.kron(self.basis(points), np.eye(count)),
        )


def sample_points(dimension: int, count: int) -> NDArray:
    """Return enough random points in the unit simplex to distinguish `count` basis functions."""
    return np.random.default_rng(0).dirichlet(np.ones(dimension + 1), 8 * count)[:, 1:]


def complete_degree(space: Nodes, dimension: int) -> int:
    """Return the highest degree k, at least 1, for which the space has all polynomials.

    The test is whether the basis can represent xᵏ, so bubble functions do not raise the degree.
    """
    points, degree = sample_points(dimension, space.by_cell.shape[1]), 1
    basis = space.basis(points)[:: len(space.basis(points[:1]))]
    while True:
        power = points[:, 0] ** (degree + 1)
        if np.abs(basis @ np.linalg.lstsq(basis, power, rcond=None)[0] - power).max() > SHIFT:
            return degree
        degree += 1


def local_embedding(coarse: Nodes, fine: Nodes, dimension: int) -> NDArray:
    """Return the matrix whose columns are a cell's coarse basis functions in its fine basis."""
    points = sample_points(dimension, fine.by_cell.shape[1])
    return np.linalg.lstsq(fine.basis(points), coarse.basis(points), rcond=None)[0]


def global_embedding(comm: MPI.Intracomm, local: NDArray, coarse: Nodes, fine: Nodes) -> PETSc.Mat:
    """Return the interpolation matrix from `coarse` to `fine` that equals `local` on every cell."""
    nodes, first_seen = np.unique(fine.by_cell, return_index=True)
    owned = np.isin(nodes, fine.owned)
    cells, corners = np.divmod(first_seen[owned], len(local))
    rows, shape = np.searchsorted(fine.owned, nodes[owned]), (len(fine.owned), len(coarse.owned))
    weights = local.round(_DIGITS)[corners]
    return sparse(comm, shape, rows[:, None], coarse.by_cell[cells], weights)


def continuous_subspaces(
    comm: MPI.Intracomm, fine: Nodes, linear: Nodes, constants: Nodes, dimension: int
) -> list[PETSc.Mat]:
    """Return the embeddings of the subspaces that represent a discontinuous space's smooth errors.

    For piecewise constants there is none. For other discontinuous elements it is the continuous
    space of degree 1, `linear`.

    An enriched Galerkin basis contains the constants twice, once continuous and once by cell, so it
    is nearly linearly dependent on all smooth functions. It gets three subspaces: the piecewise
    `constants`, the continuous functions minus their cell means, and the continuous functions.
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
    # A constant minus its cell means is zero. So node 0 is left out of the second subspace, whose
    # Galerkin matrix would otherwise be singular.
    scale(result[1], columns=linear.owned != 0)
    return result
