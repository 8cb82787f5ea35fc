"""The `Fields` of a form, whether or not they have MPET's roles."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._report import NotMPET
from ..._system import Field, Fields, Role
from .roles import Roles, Space
from .terms import Structure


def fields_by_role(
    roles: Roles,
    rows: Callable[..., NDArray],
    space_of: Callable[[int], object],
    dimension: int,
    structure: Structure | None,
    note: str,
) -> Fields:
    """Return the `Fields`, given each field's rows by node and the space of one component."""
    for name, alike in ("networks", roles.networks), ("components", roles.displacement):
        for field in alike[1:]:
            if space_of(field) != space_of(alike[0]):
                raise NotMPET(f"fields {alike[0]} and {field} are {name} in different spaces")

    nodal = partial(rows, with_omitted=True)
    members, total = (
        [Field(f"field {x}", Role.LOCAL, nodal(x)) for x in roles.local],
        roles.total_pressure,
    )
    if roles.displacement:
        table = np.hstack(list(map(rows, roles.displacement)))
        members.append(Field("the displacement", Role.DISPLACEMENT, table))
    if total is not None:
        members.append(Field("the total pressure", Role.TOTAL_PRESSURE, nodal(total)))
    members += _multipliers(roles.multipliers, rows)
    for field in roles.networks:
        columns = nodal(field).T
        for k, column in enumerate(columns):
            name = f"component {k} of " * (len(columns) > 1) + f"the pressure in field {field}"
            members.append(Field(name, Role.NETWORK, column[:, None]))
    for field in roles.fluxes:
        members.append(Field(f"the flux in field {field}", Role.FLUX, nodal(field)))
    separate = total is not None and space_of(total) != space_of(roles.networks[0])
    mixed = structure is not None and len(structure.cross_diffusing & set(roles.networks)) > 1
    return Fields(members, dimension, f"{roles}{note}", separate, cross_diffusion=mixed)


def fields_as_they_come(
    spaces: list[Space],
    rows: Callable[..., NDArray],
    dimension: int,
    structure: Structure | None,
    why: str,
) -> Fields:
    """Only a field that diffuses by itself has a sign that can be wrong, and so a role."""
    plain, strained = set(), frozenset[int]()
    if structure is not None:
        plain, strained = structure.diffusing - structure.cross_diffusing, structure.divergent
    members, real = [], [k for k, space in enumerate(spaces) if space.is_real]
    for field, space in enumerate(spaces):
        role = Role.OTHER
        if field in plain and (field in strained or not space.shape):
            role = Role.DISPLACEMENT if space.shape else Role.NETWORK
        if not space.is_real:
            members.append(Field(f"field {field}", role, rows(field)))
    description = f"{len(spaces)}, without roles"
    return Fields(members + _multipliers(real, rows), dimension, description, False, why)


def _multipliers(fields: Sequence[int], rows: Callable[..., NDArray]) -> list[Field]:
    if not fields:
        return []
    table = np.concatenate(list(map(rows, fields)), axis=None)[:, None]
    return [Field("the multipliers", Role.MULTIPLIER, table)]
