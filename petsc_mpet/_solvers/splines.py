"""A coarse space of B-splines on a background grid, for elasticity in which degree 1 locks.

When the Lamé parameters have λ ≫ μ, or along stiff fibres, the displacements of low energy nearly
satisfy a constraint, such as div u = 0. Piecewise linear functions cannot approximate them without
violating the constraint, so a coarse level of degree 1 is ineffective: it *locks*. Splines that are
at least once continuously differentiable can approximate them, since their span contains the curls
of splines.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.interpolate import BSpline

from .._petsc import allreduce, extremes, numbering, sparse

# The average width of a knot interval, in nodes of the mesh.
_NODES_PER_INTERVAL = 6
# The ratio of each knot spacing that is tried to the previous one.
_REFINEMENT = 0.85


def spline_basis(comm: MPI.Intracomm, points: NDArray) -> PETSc.Mat:
    """Return the values of the splines at this rank's points, with a column for each spline.

    They are cubic in 2D and quadratic in 3D. Splines that vanish at all points are left out.
    """
    count, dimension = points.shape
    degree = 5 - dimension
    low, high = extremes(comm, points)
    spacing = _spacing(comm, points - low, high - low)
    keys, values = np.zeros((count, 1), np.int64), np.ones((count, 1))
    for x, length in zip(((points - low) / spacing).T, (high - low) / spacing, strict=True):
        splines = int(length) + 1 + degree
        B = BSpline.design_matrix(np.append(x, 0), np.arange(-degree, splines + 1.0), degree)
        own, weights = (y.reshape(-1, 1, degree + 1)[:-1] for y in (B.indices, B.data))
        shape = count, keys.shape[1] * (degree + 1)
        keys = (splines * keys[:, :, None] + own).reshape(shape)
        values = (values[:, :, None] * weights).reshape(shape)
    columns, owned = _global_numbers(comm, keys)
    return sparse(comm, (count, owned), np.arange(count)[:, None], columns, values)


def _spacing(comm: MPI.Intracomm, points: NDArray, box: NDArray) -> float:
    """Return the finest knot spacing at which the grid's cells have enough points, on average.

    `points` are relative to the corner of their bounding box, whose sides are `box`. Empty cells do
    not count, so a thin or folded body gets no more splines for each node than a compact body.
    """
    wanted = allreduce(comm, len(points)) / _NODES_PER_INTERVAL ** points.shape[1]
    spacing = 1.001 * box.max()
    while np.prod(shape := 1 + box // (finer := _REFINEMENT * spacing)) < 2.0**40:
        cells = np.ravel_multi_index((points // finer).astype(int).T, shape.astype(int))
        if allreduce(comm, _global_numbers(comm, cells)[1]) > wanted:
            break
        spacing = finer
    return spacing


def _global_numbers(comm: MPI.Intracomm, keys: NDArray) -> tuple[NDArray, int]:
    """Number the distinct keys of all ranks consecutively.

    Return the number of each of this rank's `keys`, and how many of the numbers this rank owns.
    """
    distinct, places = np.unique(keys, return_inverse=True)
    owners = distinct * comm.size // (int(allreduce(comm, distinct.max(initial=0), MPI.MAX)) + 1)
    asked = comm.alltoall([distinct[owners == rank] for rank in range(comm.size)])
    owned = np.unique(np.concatenate(asked))
    numbers = numbering(comm, owned.shape)
    answers = np.concatenate(comm.alltoall([numbers[np.searchsorted(owned, x)] for x in asked]))
    return answers[places].reshape(keys.shape), len(owned)
