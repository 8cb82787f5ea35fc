"""Plotting fields on a plane section of a 3D mesh, beside a bar chart of iteration counts."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from _cli import FIRST_RANK

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI


class Section:
    """A grid of 240 by 240 points on a plane of constant x, which spans the mesh in y and z."""

    def __init__(self, mesh: Any, x: float, millimetres: float = 1) -> None:
        """`millimetres` is the mesh's unit of length in mm, such as 1000 for a mesh in metres."""
        vertices = mesh.coordinates.dat.data_ro
        low = [mesh.comm.allreduce(x.min(initial=np.inf), MPI.MIN) for x in vertices.T]
        high = [mesh.comm.allreduce(x.max(initial=-np.inf), MPI.MAX) for x in vertices.T]
        self.y, self.z = np.meshgrid(*np.linspace(low, high, 240).T[1:])
        self._points = np.column_stack([np.full(self.y.size, x), self.y.ravel(), self.z.ravel()])
        self.y, self.z = millimetres * self.y, millimetres * self.z

    def evaluator(self, mesh: Any) -> Callable[[fd.Function], np.ndarray]:
        """Return a callable that evaluates a Function on the grid, with NaN outside `mesh`."""
        settings = {"missing_points_behaviour": "ignore", "tolerance": 1e-6}
        return fd.PointEvaluator(mesh, self._points, **settings).evaluate

    def draw(
        self, fields: dict[str, np.ndarray], counts: list[int], solves: str, path: Path
    ) -> None:
        """Save a figure of two `fields`, given by title, and of the iteration `counts`.

        `solves` labels the horizontal axis of the counts, such as "step".
        """
        if not FIRST_RANK:
            return
        figure, (*planes, steps) = plt.subplots(1, 3, figsize=(13, 3.3), layout="constrained")
        for plane, (name, values) in zip(planes, fields.items(), strict=True):
            colours = plane.pcolormesh(self.y, self.z, values.reshape(self.y.shape))
            figure.colorbar(colours, shrink=0.8)
            plane.set(title=name, xlabel="y (mm)", ylabel="z (mm)", aspect="equal")
        steps.bar(np.arange(len(counts)) + 1, counts)
        steps.set(title="iterations", xlabel=solves)
        figure.savefig(path, dpi=90)


def centre_of(weight: Any, mesh: Any) -> float:
    """Return the x-coordinate of the mesh's centroid, weighted by the UFL expression `weight`."""
    dx = fd.dx(mesh, degree=2)
    return fd.assemble(fd.SpatialCoordinate(mesh)[0] * weight * dx) / (
        fd.assemble(weight * dx) or 1
    )
