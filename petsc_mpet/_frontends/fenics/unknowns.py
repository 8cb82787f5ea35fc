"""The matrix's rows, node by node.

Neither library keeps a node's unknowns together in a mixed space, and legacy FEniCS may give them
to different ranks. But fields with one element list their nodes alike in every cell. A node goes to
the rank that owns its first unknown.
"""

from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..._petsc import numbering, values_at
from ..forms import Nodes
from .library import Library


class Unknowns:
    """Of a matrix that has, on each rank, the rows of one space after those of another."""

    def __init__(self, comm: MPI.Intracomm, spaces: list[Any], library: Library) -> None:
        self._comm, self._library = comm, library
        by_space = [library.fields(space) for space in spaces]
        self.fields = [field for fields in by_space for field in fields]
        self.space_of = [k for k, fields in enumerate(by_space) for _ in fields]

        counts = [library.owned(space) for space in spaces]
        self.owned = numbering(comm, (sum(counts),))
        rows = np.split(self.owned, np.cumsum(counts))
        self._by_cell = [
            [values_at(comm, rows[k], numbers) for numbers in field.by_cell]
            for k, field in zip(self.space_of, self.fields, strict=True)
        ]

    def alike(self, field: int) -> int:
        """Return the first field that has this one's nodes."""
        keys = [(x.mesh.ufl_domain(), x.element) for x in self.fields]
        return keys.index(keys[field])

    def rows(self, field: int) -> NDArray:
        """Return the global row of each component, at each of this rank's nodes."""
        _, places = self._own_nodes(field)
        return np.stack([rows.ravel()[places] for rows in self._by_cell[field]], axis=1)

    def labels(self) -> NDArray:
        """Return the field of each row that this rank owns, in the matrix's order."""
        labels = np.zeros(len(self.owned), int)
        for field, components in enumerate(self._by_cell):
            labels[np.isin(self.owned, np.concatenate(components))] = field
        return labels

    def nodes(self, field: int) -> Nodes:
        own, _ = self._own_nodes(field)
        numbers = np.zeros(len(self.owned), int)
        numbers[np.searchsorted(self.owned, own)] = owned = numbering(self._comm, own.shape)
        by_cell = values_at(self._comm, numbers, self._by_cell[self.alike(field)][0])
        return Nodes(by_cell, owned, partial(self._library.basis, self.fields[field].element))

    def _own_nodes(self, field: int) -> tuple[NDArray, NDArray]:
        """Return the first unknown of each, and a place where it stands in the cells' lists."""
        rows, places = np.unique(self._by_cell[self.alike(field)][0], return_index=True)
        own = np.isin(rows, self.owned)
        return rows[own], places[own]


def nodes_of(comm: MPI.Intracomm, space: Any, library: Library) -> Nodes:
    """Return those of a scalar space, in its own numbering."""
    (field,) = library.fields(space)
    owned = numbering(comm, (library.owned(space),))
    return Nodes(field.by_cell[0], owned, partial(library.basis, field.element))
