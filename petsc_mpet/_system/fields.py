"""The fields of a mixed system: the physical role of each, and its rows in the matrix.

MPET stands for multiple-network poroelasticity, in which an elastic solid contains several fluid
*networks*, each with its own pressure. A *node* is a point of a finite element space, with one
unknown for each component of the field. A *front end* is the adapter that finds the fields in a
problem of one finite element library.
"""

from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._model import MAX_NETWORKS
from .._petsc import any_rank
from .._report import MPETError


class Role(IntEnum):
    """The physical meaning of a field. `Fields` sorts its members in this order."""

    DISPLACEMENT = auto()
    TOTAL_PRESSURE = auto()
    NETWORK = auto()
    """The pressure of one fluid network."""
    FLUX = auto()
    """A Darcy flux or, outside MPET, any field with vector-valued basis functions, as in H(div)."""
    LOCAL = auto()
    """A field whose own block is a mass matrix, such as a volumetric strain or a porosity."""
    OTHER = auto()
    """A field of a non-MPET system that is recognized neither as a solid nor as a network."""
    MULTIPLIER = auto()
    """Global unknowns (UFL's "Real" element), such as the multiplier for a mean pressure."""


class Field(NamedTuple):
    name: str
    role: Role
    rows: NDArray
    """The local row of each node and component, or −1 where a restricted space omits the node.

    A network has one column, and so has an element whose nodes have no components.
    """
    space: object = None
    """A value that is equal for fields whose `rows` list the same nodes in the same order.

    It is None for a field that is not known to share its nodes with any other.
    """


@dataclass(frozen=True)
class Fields:
    """All fields of one system, sorted by their roles. Outside MPET, vector fields come first."""

    members: list[Field]
    dimension: int
    """The spatial dimension."""
    description: str
    """The text of the line "fields:" in `-ksp_view`."""
    separate_nodes: bool
    """Whether there is a total pressure whose function space differs from the networks'."""
    not_mpet: str | None = None
    """The reason why the system is not MPET, or None if it is.

    If there is a reason, fields of the same role need not have the same nodes.
    """
    cross_diffusion: bool = False
    """Whether a network's flow depends on another network's pressure gradient.

    The networks' equations may then be linear combinations of the usual ones.
    """

    def __post_init__(self) -> None:
        self.members.sort(key=lambda field: field.role)
        if self.not_mpet:  # The copy of the matrix stores its leading vector fields in blocks.
            self.members.sort(
                key=lambda x: x.rows.shape[1] != self.dimension or x.role is Role.MULTIPLIER
            )
        if (count := self.count(Role.NETWORK)) > MAX_NETWORKS and not self.not_mpet:
            raise MPETError(
                f"The problem has {count} networks, but at most {MAX_NETWORKS} are supported."
            )

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.members]

    def count(self, role: Role) -> int:
        return sum(field.role is role for field in self.members)

    def table(self, role: Role) -> NDArray:
        """Return the rows of the fields with this role, as an array of nodes × components.

        The fields must have the same nodes. Their columns stand side by side.
        """
        return np.hstack([field.rows for field in self.members if field.role is role])

    def labels(self) -> NDArray:
        """Return, for each local row, the index in `members` of the row's field."""
        rows = [field.rows[field.rows >= 0] for field in self.members]
        labels = np.empty(sum(map(len, rows)), dtype=int)
        for label, own in enumerate(rows):
            labels[own] = label
        return labels

    def mask(self, role: Role) -> NDArray:
        """Return, for each local row, whether the row's field has this role."""
        return np.array([field.role is role for field in self.members])[self.labels()]

    def without(self, role: Role) -> "Fields":
        """Return the fields of the submatrix that remains when this role's rows are removed."""
        position = np.append(np.cumsum(~self.mask(role)) - 1, -1)
        kept = [x._replace(rows=position[x.rows]) for x in self.members if x.role is not role]
        return replace(self, members=kept)


def local_rows(
    comm: MPI.Intracomm, fields: list[NDArray], owned: NDArray
) -> tuple[list[NDArray], NDArray | None]:
    """Convert the fields' global row numbers to local ones. `owned` has this rank's rows, sorted.

    If every rank owns all rows of its nodes, the second result is None. Otherwise the fields get
    new consecutive local rows, and the second result has the global row of the matrix for each of
    them, which is what `FrontEnd.sources` expects.
    """
    sources = np.concatenate([rows.ravel() for rows in fields])
    if not any_rank(comm, ~np.isin(sources, owned)):
        return [np.searchsorted(owned, rows) for rows in fields], None
    starts = np.cumsum([0, *(rows.size for rows in fields)])
    return [
        k + np.arange(x.size).reshape(x.shape) for k, x in zip(starts[:-1], fields, strict=True)
    ], sources
