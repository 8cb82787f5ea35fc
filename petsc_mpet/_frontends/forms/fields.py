"""Turn the fields of a form's mixed space into `Fields`, which has their names, roles and rows.

There is one function for a system in which every field has a role in the MPET equations, and one
for any other coupled system.
"""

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
    """Return the `Fields` of an MPET system whose fields have these `roles`.

    `rows(field)` returns a field's local rows by node and component. `space_of(field)` returns a
    value that is equal for fields with the same nodes. `note` is appended to the description. Raise
    `NotMPET` if the networks, or the displacement's components, are in different spaces.
    """
    for name, alike in ("networks", roles.networks), ("components", roles.displacement):
        for field in alike[1:]:
            if space_of(field) != space_of(alike[0]):
                pair = f"fields {alike[0]} and {field}"
                raise NotMPET(f"{pair} are in different spaces, so they cannot both be {name}")

    nodal = partial(rows, with_omitted=True)
    members, total = (
        [Field(f"field {x}", Role.LOCAL, nodal(x), space_of(x)) for x in roles.local],
        roles.total_pressure,
    )
    if roles.displacement:
        table = np.hstack(list(map(rows, roles.displacement)))
        members.append(Field("the displacement", Role.DISPLACEMENT, table))
    if total is not None:
        members.append(
            Field("the total pressure", Role.TOTAL_PRESSURE, nodal(total), space_of(total))
        )
    members += _multipliers(roles.multipliers, rows)
    for field in roles.networks:
        columns = nodal(field).T
        for k, column in enumerate(columns):
            name = f"component {k} of " * (len(columns) > 1) + f"the pressure in field {field}"
            members.append(Field(name, Role.NETWORK, column[:, None], space_of(field)))
    for field in roles.fluxes:
        members.append(
            Field(f"the flux in field {field}", Role.FLUX, nodal(field), space_of(field))
        )
    separate = total is not None and space_of(total) != space_of(roles.networks[0])
    mixed = structure is not None and len(structure.cross_diffusing & set(roles.networks)) > 1
    return Fields(members, dimension, f"{roles}{note}", separate, cross_diffusion=mixed)


def fields_of_other_system(
    spaces: list[Space],
    rows: Callable[..., NDArray],
    space_of: Callable[[int], object],
    dimension: int,
    structure: Structure | None,
    why: str,
) -> Fields:
    """Return the `Fields` of a system that is not MPET, for the reason `why`.

    A field gets a role only if it has a second-order term of its own and none with another field,
    because only then is the sign of its diagonal known and can be checked. Such a scalar field
    counts as a network. Such a vector field counts as a displacement, provided that it appears in a
    divergence or a symmetric gradient. Real fields are multipliers, and a field whose basis
    functions are vectors or tensors counts as a flux.
    """
    diffusing, strained = set(), frozenset[int]()
    if structure is not None:
        diffusing, strained = structure.diffusing - structure.cross_diffusing, structure.divergent
    members, real = [], [k for k, space in enumerate(spaces) if space.is_real]
    for field, space in enumerate(spaces):
        if space.is_real:
            continue
        role, table = Role.OTHER, rows(field, with_omitted=True)
        if field in diffusing and (field in strained or not space.shape):
            role = Role.DISPLACEMENT if space.shape else Role.NETWORK
        elif space.is_in("HDiv") or table.shape[1] == 1 < space.components:
            role = Role.FLUX
        members.append(Field(f"field {field}", role, table, space_of(field)))
    description = f"{len(spaces)}, without roles"
    return Fields(members + _multipliers(real, rows), dimension, description, False, why)


def _multipliers(fields: Sequence[int], rows: Callable[..., NDArray]) -> list[Field]:
    """Return a list with one `Field` for all Real unknowns, or an empty list if there are none."""
    if not fields:
        return []
    table = np.concatenate(list(map(rows, fields)), axis=None)[:, None]
    return [Field("the multipliers", Role.MULTIPLIER, table)]
