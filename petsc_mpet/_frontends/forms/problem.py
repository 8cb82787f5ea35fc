"""What every front end with a UFL form shares."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, anywhere, diagonal, extremes, total
from ..._report import MPETError
from ..._system import Compliance, Fields, FrontEnd
from .moduli import Component, Pair
from .roles import Roles, Space

# Cell averages of one constant differ by rounding alone.
_UNIFORM = 1e-10


class FormProblem(FrontEnd):
    """A library's subclass sets the attributes, and gives the methods that assemble."""

    _comm: MPI.Intracomm
    _spaces: list[Space]
    _roles: Roles

    def _cell_integrals(self, pairs: list[Pair]) -> NDArray | None:
        """Assemble `moduli_form`, with a row for each of this rank's cells."""
        raise NotImplementedError

    def _mass(self, field: int, weights: NDArray | None, other: int | None = None) -> PETSc.Mat:
        """Assemble the mass matrix of one component of a field, with a weight for each cell.

        Its columns are those of the `other` field, if there is one.
        """
        raise NotImplementedError

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat:
        total = self._roles.total_pressure
        field = self._roles.networks[0] if networks or total is None else total
        return scope.own(self._mass(field, None))

    def _components(self, fields: tuple[int, ...]) -> list[Component]:
        return [(field, k) for field in fields for k in range(self._spaces[field].components)]

    def _table(self, members: list[Component], whole: bool) -> NDArray | None:
        """Return each cell's coefficients among the solid and the members, or the solid's row."""
        if not self._roles.displacement:
            return None
        columns = [(self._roles.displacement[0], 0), *members]
        rows = columns if whole else columns[:1]
        integrals = self._cell_integrals([(i, j) for i in rows for j in columns])
        if integrals is None:
            return None
        return (integrals[:, 1:] / integrals[:, :1]).reshape(-1, len(rows), len(columns))

    def local_terms(self, scope: Scope) -> list[tuple[int, int, PETSc.Mat]]:
        members = self._components(self._roles.local + self._roles.networks)
        table = self._table(members, whole=True)
        if table is None:
            return []
        terms = _through(table, 1)
        count = len(self._components(self._roles.local))
        terms[:, count:, count:] += _through(table[:, 1:, 1:] + terms, count)
        return [
            (i, j, scope.own(self._mass(members[i][0], terms[:, i, j], members[j][0])))
            for i, j in np.argwhere(total(self._comm, terms.any(axis=0)))
        ]

    def compliance(self, scope: Scope) -> Compliance | None:
        roles = self._roles
        fields = roles.networks if roles.total_pressure is None else (roles.total_pressure,)
        moduli = self._table(self._components(fields), whole=False)
        if moduli is None:
            return None
        moduli = moduli[:, 0]
        stiffness, couplings = np.abs(moduli[:, 0]), moduli[:, 1:]
        if anywhere(self._comm, ~(stiffness > 0)) or not anywhere(self._comm, couplings):
            return None

        mass = scope.own(self._mass(fields[0], 1 / stiffness))
        least, greatest = extremes(self._comm, moduli)
        constant = greatest - least <= _UNIFORM * np.abs(greatest)
        nodal = np.tile(greatest[1:], (mass.getLocalSize()[0], 1))
        for j in np.flatnonzero(~constant[1:]):
            with Scope() as temporary:
                loaded = diagonal(
                    temporary.own(self._mass(fields[0], couplings[:, j] ** 2 / stiffness))
                )
            sign = np.sign(total(self._comm, couplings[:, j].sum()))
            nodal[:, j] = sign * np.sqrt(loaded / diagonal(mass))
        measured = (1 / abs(greatest[0]), greatest[1:]) if constant.all() else None
        return Compliance(mass, nodal, bool(constant.all()), measured)


def _through(tables: NDArray, count: int) -> NDArray:
    """Return what eliminating the first unknowns of each table adds to the rest of it."""
    own = tables[:, :count, :count].copy()
    own[np.linalg.det(own) == 0] = np.eye(count)  # In cells where those are not defined.
    return -tables[:, count:, :count] @ np.linalg.solve(own, tables[:, :count, count:])


def fields_by_role(
    roles: Roles,
    rows: Callable[[int], NDArray],
    space_of: Callable[[int], object],
    dimension: int,
    note: str = "",
) -> Fields:
    """Return the `Fields`, given each field's rows by node and the space of one component."""
    for name, members in ("networks", roles.networks), ("components", roles.displacement):
        for field in members[1:]:
            if space_of(field) != space_of(members[0]):
                raise MPETError(
                    f"Fields {members[0]} and {field} are {name} in different spaces, which are "
                    f"not served. Give all {name} the same element on the same mesh."
                )

    def joined(members: tuple[int, ...]) -> NDArray:
        return np.hstack([rows(field) for field in members])

    widths = {field: rows(field).shape[1] for field in roles.networks}
    networks = [
        f"component {k} of " * (width > 1) + f"the pressure in field {field}"
        for field, width in widths.items()
        for k in range(width)
    ]
    names = {f"network {j}": name for j, name in enumerate(networks)}
    names |= {f"flux {j}": f"the flux in field {field}" for j, field in enumerate(roles.fluxes)}
    total = roles.total_pressure
    return Fields(
        networks=joined(roles.networks),
        displacement=joined(roles.displacement) if roles.displacement else None,
        total_pressure=None if total is None else rows(total)[:, 0],
        separate_nodes=total is not None and space_of(total) != space_of(roles.networks[0]),
        description=f"{roles}{note}",
        dimension=dimension,
        fluxes=[rows(field).ravel() for field in roles.fluxes],
        multipliers=np.concatenate([rows(x).ravel() for x in roles.multipliers])
        if roles.multipliers
        else None,
        local={f"field {field}": rows(field) for field in roles.local},
        names=names,
    )
