"""Find the matrix rows of each field of a Firedrake mixed space.

On each rank, Firedrake numbers the fields one after another. A `RestrictedFunctionSpace` leaves out
the nodes on its Dirichlet boundary, so two fields with the same element may have different nodes.
Such fields are matched through the unrestricted space.
"""

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..forms import Space


class Spaces:
    """The fields of a mixed space. `parts` has the collapsed function space of each field."""

    def __init__(self, mixed: Any) -> None:
        self.parts = [space.collapse() for space in mixed]
        self._ends = np.cumsum([0] + [x.dof_dset.layout_vec.local_size for x in self.parts])
        self._scalar_spaces: dict[Any, Any] = {}

    def describe(self) -> list[Space]:
        return [Space(x.ufl_element(), tuple(x.value_shape), x.dim()) for x in self.parts]

    def rows(self, field: int, with_omitted: bool) -> NDArray:
        """Return the field's local rows of the matrix, as a table of nodes × components.

        With `with_omitted`, the table has the nodes of the unrestricted space, with −1 for those
        that the field's space leaves out.
        """
        width = self.parts[field].block_size
        rows = np.arange(self._ends[field], self._ends[field + 1]).reshape(-1, width)
        if with_omitted:
            return np.vstack([rows, np.full(width, -1)])[self.kept_nodes(field)]
        return rows

    def scalar_space(self, field: int) -> Any:
        """Return the unrestricted space of one component of a field."""
        space = self.parts[field]
        element = space.ufl_element().sub_elements[0] if space.shape else space.ufl_element()
        key = space.mesh(), element
        if key not in self._scalar_spaces:
            self._scalar_spaces[key] = fd.FunctionSpace(*key)
        return self._scalar_spaces[key]

    def kept_nodes(self, field: int) -> NDArray:
        """Return the number of each unrestricted node in the field's space, or −1 if left out."""
        whole, boundary = self.scalar_space(field), self.parts[field].boundary_set
        if not boundary:
            return np.arange(whole.node_set.size)
        numbers = fd.Function(fd.RestrictedFunctionSpace(whole, boundary))
        count = numbers.function_space().dof_dset.layout_vec.local_size
        numbers.dat.data[:count] = np.arange(1, count + 1)
        return fd.Function(whole).assign(numbers).dat.data_ro.astype(int) - 1
