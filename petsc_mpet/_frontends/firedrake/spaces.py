"""Where a mixed space keeps each field's unknowns, restricted spaces included."""

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..._report import MPETError
from ..._system import Fields
from ..forms import Roles


class Spaces:
    def __init__(self, mixed: Any) -> None:
        self.parts = [space.collapse() for space in mixed]
        self._scalar_spaces: dict[Any, Any] = {}

    def fields(self, roles: Roles, description: str) -> Fields:
        first = self.scalar_space(roles.networks[0])
        for field in roles.networks[1:]:
            if self.scalar_space(field) != first:
                raise MPETError(
                    f"Fields {roles.networks[0]} and {field} are networks in different spaces, "
                    "which are not served. Give all networks the same element."
                )
        spaces = self.parts
        ends = np.cumsum([0] + [space.dof_dset.layout_vec.local_size for space in spaces])

        def rows(field: int) -> NDArray:
            return np.arange(ends[field], ends[field + 1]).reshape(-1, spaces[field].value_size)

        def rows_by_node(field: int) -> NDArray:
            padded = np.vstack([rows(field), np.full(spaces[field].value_size, -1)])
            return padded[self.kept_nodes(field)]

        total = roles.total_pressure
        return Fields(
            networks=np.hstack([rows_by_node(field) for field in roles.networks]),
            displacement=None if roles.displacement is None else rows(roles.displacement),
            total_pressure=None if total is None else rows_by_node(total)[:, 0],
            separate_nodes=total is not None and self.scalar_space(total) != first,
            description=description,
        )

    def scalar_space(self, field: int) -> Any:
        """Return the unrestricted space of one component of a field."""
        space = self.parts[field]
        element = space.ufl_element().sub_elements[0] if space.shape else space.ufl_element()
        key = space.mesh(), element
        if key not in self._scalar_spaces:
            self._scalar_spaces[key] = fd.FunctionSpace(*key)
        return self._scalar_spaces[key]

    def kept_nodes(self, field: int) -> NDArray:
        """Return each unrestricted node's number in the field's own space, or −1."""
        whole, boundary = self.scalar_space(field), self.parts[field].boundary_set
        if not boundary:
            return np.arange(whole.node_set.size)
        numbers = fd.Function(fd.RestrictedFunctionSpace(whole, boundary))
        count = numbers.function_space().dof_dset.layout_vec.local_size
        numbers.dat.data[:count] = np.arange(1, count + 1)
        return fd.Function(whole).assign(numbers).dat.data_ro.astype(int) - 1
