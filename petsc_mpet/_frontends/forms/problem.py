"""What every front end with a UFL form shares."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, anywhere, diagonal, extremes, total
from ..._report import MPETError
from ..._system import Compliance, Fields, FrontEnd
from .moduli import Component
from .roles import Roles, Space

# Cell averages of one constant differ by rounding alone.
_UNIFORM = 1e-10


class FormProblem(FrontEnd):
    """A library's subclass sets the attributes, and gives the methods that assemble."""

    _comm: MPI.Intracomm
    _spaces: list[Space]
    _roles: Roles

    def _cell_integrals(self, loads: list[Component]) -> NDArray | None:
        """Assemble `moduli_form`, with a row for each of this rank's cells."""
        raise NotImplementedError

    def _mass(self, field: int, weights: NDArray | None) -> PETSc.Mat:
        """Assemble the mass matrix of one component of a field, with a weight for each cell."""
        raise NotImplementedError

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat:
        total = self._roles.total_pressure
        field = self._roles.networks[0] if networks or total is None else total
        return scope.own(self._mass(field, None))

    def compliance(self, scope: Scope) -> Compliance | None:
        roles = self._roles
        fields = roles.networks if roles.total_pressure is None else (roles.total_pressure,)
        loads = [(field, k) for field in fields for k in range(self._spaces[field].components)]
        integrals = self._cell_integrals(loads) if roles.displacement else None
        if integrals is None:
            return None
        moduli = integrals[:, 1:] / integrals[:, :1]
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
    )
