"""Which rows of a poroelastic matrix are displacements, pressures and Dirichlet conditions.

A is the displacement block. S is the block of all pressures, in the order of the matrix's rows: the
total pressure, if any, and the pressure of each fluid *network*. An unknown is *fixed* if it has a
Dirichlet condition, and *free* otherwise.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._petsc import allreduce, any_rank, gather
from .fields import Fields, Role
from .fingerprint import Fingerprint

# If more than this fraction of the rows is fixed, it pays to copy the matrix without the zeros that
# those rows store.
_MANY_FIXED = 0.2


@dataclass(frozen=True)
class Unknowns:
    """The index maps between the matrix, A and S. All arrays refer to this rank's rows."""

    comm: MPI.Intracomm
    fields: Fields
    diagonal: NDArray
    """The diagonal of the matrix."""
    solid: NDArray
    """Which rows belong to the displacement."""
    fixed: NDArray
    """Which rows are Dirichlet conditions."""
    many_fixed: bool
    """Whether more than a fifth of all rows are Dirichlet conditions."""
    free_pressures: NDArray
    """Which rows of S are free."""
    networks: NDArray
    """The row of S for each node and network, or −1 where that unknown is fixed."""
    total_pressure: NDArray | None
    """The row of S for each node of the total pressure, or −1 where that unknown is fixed."""
    displacement: NDArray | None
    """The matrix's row for each node and component of A, or None without a displacement."""
    kept_displacements: NDArray
    """Which unknowns of the displacement field are in A."""
    free_displacements: NDArray
    """Which unknowns of A are free."""

    @property
    def loading(self) -> NDArray:
        """The rows of S, by node, of the pressures that appear in the momentum equation.

        These are the total pressure if there is one, and otherwise all networks.
        """
        return self.networks if self.total_pressure is None else self.total_pressure[:, None]

    def free_rows(self) -> NDArray:
        """Return `displacement`, with −1 for the components that are fixed."""
        assert self.displacement is not None
        return np.where(self.fixed[self.displacement], -1, self.displacement)


def unknowns_of(
    fields: Fields, diagonal: NDArray, fingerprint: Fingerprint, all_nodes: bool
) -> Unknowns:
    """Classify the rows. A omits the nodes without a free component, unless `all_nodes` is true."""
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
        many_fixed=bool(fixed_count > _MANY_FIXED * size),
        free_pressures=~fixed[rows],
        networks=gather(position, fields.table(Role.NETWORK)) - 1,
        total_pressure=total_pressure,
        displacement=displacement,
        kept_displacements=kept,
        free_displacements=free,
    )


def moving_nodes(comm: MPI.Intracomm, free: NDArray) -> NDArray:
    """Return a mask of the nodes with a free component, from a mask of nodes × components.

    If no rank has such a node, all nodes are marked, because no solver accepts an empty block.
    """
    return np.asarray(free.any(axis=1)) | (not any_rank(comm, free))
