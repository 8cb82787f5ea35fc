"""Which rows of an MPET matrix are displacements, pressures and Dirichlet conditions.

A is the displacement's block, and S the block of all pressures, in the operator's order.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._petsc import allreduce, any_rank, gather
from .fields import Fields, Role
from .fingerprint import Fingerprint

# With a smaller share of Dirichlet rows, a copy without their zeros costs more than it saves.
_MANY = 0.2


@dataclass(frozen=True)
class Unknowns:
    """All arrays are for this rank's rows."""

    comm: MPI.Intracomm
    fields: Fields
    diagonal: NDArray
    solid: NDArray
    """Which rows belong to the displacement."""
    fixed: NDArray
    """Which rows are Dirichlet conditions."""
    many_fixed: bool
    free_pressures: NDArray
    """Which rows of S are free."""
    networks: NDArray
    """The row of S for each node and network, or −1 where that is not free."""
    total_pressure: NDArray | None
    """The same for the total pressure."""
    displacement: NDArray | None
    """The operator's row for each node and component of A."""
    kept_displacements: NDArray
    """Which unknowns of the displacement field are in A."""
    free_displacements: NDArray
    """Which unknowns of A are free."""

    @property
    def loading(self) -> NDArray:
        """The rows of S of the pressures that load the solid, by node."""
        return self.networks if self.total_pressure is None else self.total_pressure[:, None]

    def free_rows(self) -> NDArray:
        """Return `displacement`, with −1 for the components that are fixed."""
        assert self.displacement is not None
        return np.where(self.fixed[self.displacement], -1, self.displacement)


def unknowns_of(
    fields: Fields, diagonal: NDArray, fingerprint: Fingerprint, all_nodes: bool
) -> Unknowns:
    """A leaves out the nodes that cannot move, unless it is to have `all_nodes`."""
    comm, solid, fixed = fingerprint.comm, fingerprint.solid, fingerprint.fixed(diagonal)
    fixed_count, size = allreduce(comm, [fixed.sum(), len(fixed)])
    rows = np.flatnonzero(~solid)
    position = np.zeros(len(fixed), dtype=int)
    position[rows] = np.where(fixed[rows], 0, np.arange(1, len(rows) + 1))

    total_pressure, displacement = None, None
    kept = free = np.zeros(0, bool)
    if fields.count(Role.TOTAL_PRESSURE):
        total_pressure = gather(position, fields.table(Role.TOTAL_PRESSURE)[:, 0]) - 1
    if fields.count(Role.DISPLACEMENT):
        table = fields.table(Role.DISPLACEMENT)
        nodes = moving_nodes(comm, ~fixed[table]) | all_nodes
        displacement, kept = table[nodes], nodes.repeat(table.shape[1])
        free = ~fixed[displacement.ravel()]
    return Unknowns(
        comm=comm,
        fields=fields,
        diagonal=diagonal,
        solid=solid,
        fixed=fixed,
        many_fixed=bool(fixed_count > _MANY * size),
        free_pressures=~fixed[rows],
        networks=gather(position, fields.table(Role.NETWORK)) - 1,
        total_pressure=total_pressure,
        displacement=displacement,
        kept_displacements=kept,
        free_displacements=free,
    )


def moving_nodes(comm: MPI.Intracomm, free: NDArray) -> NDArray:
    """Return which nodes have a free component; or all, since no solver takes an empty block."""
    return np.asarray(free.any(axis=1)) | (not any_rank(comm, free))
