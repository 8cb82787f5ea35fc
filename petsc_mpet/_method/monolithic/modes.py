"""The nodes and the near-null space of a coupled system, which aggregation multigrid needs.

A *node* is a group of unknowns at one point, and a *mode* is a vector of the near-null space. The
modes of a continuous vector field are its rigid motions, or only its translations if the
coordinates of its nodes are unknown. Any other field has one constant mode for each component.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, extremes, gather, mpi, numbering, values_at
from ..._solvers import CoupledUnknowns, Operator, distributed
from ..._system import Fields, Role, VectorSpace, rigid_motions
from .scaling import Equilibrated, equilibrate


@dataclass(frozen=True)
class RowDescription:
    """The field, the node, the coordinates and the modes of each row of the original matrix.

    The *original* matrix is the whole coupled system on the finest level, after any condensation.
    """

    fields: Fields
    vectors: list[VectorSpace]
    """The continuous vector fields, such as a displacement or a velocity."""
    vector_nodes: NDArray
    """For each local row of the `vectors`, its node, which is identified by the global row of the
    node's first unknown. It is −1 for the rows of all other fields."""

    def equilibrate(self, matrix: PETSc.Mat, origins: NDArray) -> Equilibrated:
        """Equilibrate in place a matrix that is derived from the original, such as the coarse one.

        `origins[i]` is the global row of the original matrix that row i of `matrix` corresponds to.
        """
        is_primal = (self.vector_nodes >= 0) | self.fields.mask(Role.FLUX)
        labels, is_primal = (
            values_at(mpi(matrix), x, origins) for x in (self.fields.labels(), is_primal)
        )
        return equilibrate(matrix, labels, len(self.fields.members), is_primal)

    def distribute(
        self, scaled: Equilibrated, origins: NDArray, temporary: Scope, scope: Scope
    ) -> tuple[PETSc.Mat, CoupledUnknowns, Operator]:
        """Redistribute the `scaled` system among the ranks, so that each node is on one rank.

        Return the redistributed matrix, the description of its unknowns, and the operator that
        moves a vector to the new distribution. `origins` is as in `equilibrate`. The scope
        `temporary` owns the matrix, and `scope` owns the operator.
        """
        comm = mpi(scaled.matrix)
        nodes, is_vector = self._nodes(comm), self.vector_nodes >= 0
        unknowns = CoupledUnknowns(nodes, is_vector, self.fields.mask(Role.FLUX), self._modes(comm))
        unknowns = unknowns.fetch(comm, origins).in_units_of(scaled.column_scales)
        owners = np.searchsorted(np.cumsum(comm.allgather(len(nodes))), unknowns.nodes, "right")
        points = self.points()
        if points is not None:
            points = np.transpose([values_at(comm, x, origins) for x in points.T])
        return distributed(scaled.matrix, unknowns, points, owners, temporary, scope)

    def _nodes(self, comm: MPI.Intracomm) -> NDArray:
        """Return each row's node. Scalar fields in one space share a node per basis function."""
        numbers, is_vector = numbering(comm, self.vector_nodes.shape), self.vector_nodes >= 0
        nodes = numbers.copy()
        tables: dict[object, list[NDArray]] = {}
        for k, field in enumerate(self.fields.members):
            space = ("own", k) if field.space is None else field.space
            tables.setdefault(space, []).append(
                np.where(gather(is_vector, field.rows), -1, field.rows)
            )
        for table in map(np.hstack, tables.values()):
            last = np.broadcast_to(table.max(axis=1, keepdims=True), table.shape)
            nodes[table[table >= 0]] = numbers[last[table >= 0]]
        return np.where(is_vector, self.vector_nodes, nodes)

    def _modes(self, comm: MPI.Intracomm) -> NDArray:
        is_vector, columns = self.vector_nodes >= 0, []
        for rows, _, points in self.vectors:
            if points is not None:  # Rotations about a distant origin would be nearly dependent.
                points = points - np.mean(extremes(comm, points), axis=0)
            columns += [(rows.ravel(), motion) for motion in rigid_motions(rows.shape, points)]
        constants = [
            (rows[(rows >= 0) & ~gather(is_vector, rows)], 1.0)
            for field in self.fields.members
            for rows in field.rows.T
        ]
        used = comm.allreduce(np.array([len(rows) for rows, _ in constants]))
        constants = [x for x, count in zip(constants, used, strict=True) if count]
        modes = np.zeros((max(len(columns), len(constants)), len(is_vector)))
        for mode, (rows, values) in (
            *zip(modes, columns, strict=False),
            *zip(modes, constants, strict=False),
        ):
            mode[rows] = values
        return modes.T

    def points(self) -> NDArray | None:
        """Return the coordinates of each local row, or None unless all `vectors` have coordinates.

        The rows of other fields get zeros. The result is also None if there are no `vectors`, or if
        their coordinates differ in dimension.
        """
        widths = {None if x.points is None else x.points.shape[1] for x in self.vectors}
        if len(widths) != 1 or (width := widths.pop()) is None:
            return None
        result = np.zeros((len(self.vector_nodes), width))
        for rows, _, points in self.vectors:
            result[rows] = np.asarray(points)[:, None]
        return result
