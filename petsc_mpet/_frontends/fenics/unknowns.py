"""Order the rows of a matrix from legacy FEniCS or DOLFINx by field, node and component.

In a mixed space, neither library numbers the unknowns of one node consecutively, and legacy FEniCS
may even give them to different ranks. But fields with the same element list their nodes in the same
order within every cell, so the cells' lists show which unknowns share a node. A node is assigned to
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
    """The rows of a matrix on `spaces`: one mixed space, or the spaces of a block system.

    On each rank, the matrix has the rows of the first space, then those of the second, and so on.
    `fields` lists the fields of all spaces, `space_of` has the space of each field, and `owned` has
    the global numbers of this rank's rows.
    """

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

    def first_with_same_nodes(self, field: int) -> int:
        """Return the number of the first field that has the same mesh and element as `field`."""
        keys = [(x.mesh.ufl_domain(), x.element) for x in self.fields]
        return keys.index(keys[field])

    def rows(self, field: int) -> NDArray:
        """Return the field's global rows, as a table of this rank's nodes × components."""
        _, places = self._own_nodes(field)
        return np.stack([rows.ravel()[places] for rows in self._by_cell[field]], axis=1)

    def labels(self) -> NDArray:
        """Return the field number of each row that this rank owns, in the matrix's order."""
        labels = np.zeros(len(self.owned), int)
        for field, components in enumerate(self._by_cell):
            labels[np.isin(self.owned, np.concatenate(components))] = field
        return labels

    def nodes(self, field: int) -> Nodes:
        """Return the field's `Nodes`, numbered consecutively over the ranks."""
        own, _ = self._own_nodes(field)
        numbers = np.zeros(len(self.owned), int)
        numbers[np.searchsorted(self.owned, own)] = owned = numbering(self._comm, own.shape)
        by_cell = values_at(
            self._comm, numbers, self._by_cell[self.first_with_same_nodes(field)][0]
        )
        return Nodes(by_cell, owned, partial(self._library.basis, self.fields[field].element))

    def _own_nodes(self, field: int) -> tuple[NDArray, NDArray]:
        """Return the first row of each of this rank's nodes, and where that row is in the cells.

        The second result has indices into the flattened table of rows by cell.
        """
        rows, places = np.unique(
            self._by_cell[self.first_with_same_nodes(field)][0], return_index=True
        )
        own = np.isin(rows, self.owned)
        return rows[own], places[own]


def nodes_of(comm: MPI.Intracomm, space: Any, library: Library) -> Nodes:
    """Return the `Nodes` of a scalar function space, in the library's numbering of that space."""
    (field,) = library.fields(space)
    owned = numbering(comm, (library.owned(space),))
    return Nodes(field.by_cell[0], owned, partial(library.basis, field.element))
