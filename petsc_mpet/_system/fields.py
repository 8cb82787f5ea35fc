"""Which row is which unknown."""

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
    """In the order in which `Fields` lists them."""

    DISPLACEMENT = auto()
    TOTAL_PRESSURE = auto()
    NETWORK = auto()
    FLUX = auto()
    LOCAL = auto()
    """A field that a mass matrix defines."""
    OTHER = auto()
    """Any field of a system that is not MPET, unless its sign is a solid's or a network's."""
    MULTIPLIER = auto()
    """Real unknowns, which constrain whole fields."""


class Field(NamedTuple):
    name: str
    role: Role
    rows: NDArray
    """This rank's, for each node and component; −1 where a restricted space omits a node.

    A network has one column, and so has an element whose nodes have no components.
    """


@dataclass(frozen=True)
class Fields:
    members: list[Field]
    dimension: int
    description: str
    separate_nodes: bool
    """Whether there is a total pressure in another space than the networks'."""
    not_mpet: str | None = None
    """Why the block form is not for this system, if so. Fields of one role then share no nodes."""
    cross_diffusion: bool = False
    """Whether one network flows by another's gradient, so that their equations may be mixed up."""

    def __post_init__(self) -> None:
        self.members.sort(key=lambda field: field.role)
        if (count := self.count(Role.NETWORK)) > MAX_NETWORKS and not self.not_mpet:
            raise MPETError(f"The problem has {count} networks; at most {MAX_NETWORKS} are served.")

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.members]

    def count(self, role: Role) -> int:
        return sum(field.role is role for field in self.members)

    def table(self, role: Role) -> NDArray:
        """Return the rows of the fields with this role side by side, as they share their nodes."""
        return np.hstack([field.rows for field in self.members if field.role is role])

    def labels(self) -> NDArray:
        """Return each row's position in `members`."""
        rows = [field.rows[field.rows >= 0] for field in self.members]
        labels = np.empty(sum(map(len, rows)), dtype=int)
        for label, own in enumerate(rows):
            labels[own] = label
        return labels

    def mask(self, role: Role) -> NDArray:
        """Return which rows have this role."""
        return np.array([field.role is role for field in self.members])[self.labels()]

    def without(self, role: Role) -> "Fields":
        """Return the fields of a matrix that has only the other rows."""
        position = np.append(np.cumsum(~self.mask(role)) - 1, -1)
        kept = [x._replace(rows=position[x.rows]) for x in self.members if x.role is not role]
        return replace(self, members=kept)


def local_rows(
    comm: MPI.Intracomm, fields: list[NDArray], owned: NDArray
) -> tuple[list[NDArray], NDArray | None]:
    """Return local rows for global ones, and a front end's `sources` if any are another rank's."""
    sources = np.concatenate([rows.ravel() for rows in fields])
    if not any_rank(comm, ~np.isin(sources, owned)):
        return [np.searchsorted(owned, rows) for rows in fields], None
    starts = np.cumsum([0, *(rows.size for rows in fields)])
    return [
        k + np.arange(x.size).reshape(x.shape) for k, x in zip(starts[:-1], fields, strict=True)
    ], sources
