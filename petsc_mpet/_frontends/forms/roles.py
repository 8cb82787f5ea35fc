"""Decide which field of a mixed space is the displacement, the total pressure, a flux, and so on.

The roles are those of multiple-network poroelasticity (MPET), in which a *network* is one fluid
compartment with its own pressure. Options such as `pc_mpet_displacement_field` may assign roles.
The other roles are inferred from each field's finite element and from the `Structure` of the UFL
form, which records which fields are coupled and with how many derivatives.

A system that does not fit these roles raises `NotMPET`, and is then solved by the monolithic
method. Options that contradict the spaces raise `MPETError`.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..._options import Settings
from ..._report import MPETError, NotMPET
from .terms import Structure


@dataclass(frozen=True)
class Space:
    """The properties of one field's function space that its role depends on."""

    element: Any
    shape: tuple[int, ...]
    size: int
    """The number of unknowns, summed over all ranks."""

    @property
    def components(self) -> int:
        return int(np.prod(self.shape))

    @property
    def family(self) -> str:
        return getattr(self.element, "family_name", None) or self.element.family()

    @property
    def is_real(self) -> bool:
        return self.family.lower() == "real"

    def is_in(self, name: str) -> bool:
        """Return whether the element's Sobolev space has this name in UFL, such as "HDiv"."""
        return str(sobolev_space(self.element)) == name


def sobolev_space(element: Any) -> Any:
    # `sobolev_space` is a method up to UFL 2023.1, and a property in later releases.
    found = element.sobolev_space
    return found if hasattr(found, "name") else found()


@dataclass(frozen=True)
class Roles:
    """The numbers of the fields that have each role."""

    displacement: tuple[int, ...]
    """One vector field, a scalar field for each component, or none."""
    total_pressure: int | None
    networks: tuple[int, ...]
    fluxes: tuple[int, ...]
    multipliers: tuple[int, ...]
    """The fields in the Real space, whose unknowns are global."""
    local: tuple[int, ...]
    """Auxiliary fields, such as a porosity, whose diagonal block is a mass matrix.

    The total pressure is listed here, and not as `total_pressure`, if there is another local field
    or if a network is coupled directly to the displacement.
    """

    def __str__(self) -> str:
        total = () if self.total_pressure is None else (self.total_pressure,)
        named = {"displacement": self.displacement, "total pressure": total}
        named |= {"networks": self.networks, "fluxes": self.fluxes, "multipliers": self.multipliers}
        named |= {"local fields": self.local}
        return "; ".join(f"{name} {', '.join(map(str, x))}" for name, x in named.items() if x)


def find_roles(
    spaces: list[Space], dimension: int, structure: Structure | None, settings: Settings
) -> Roles:
    """Return each field's role, as the options state it or else as inferred.

    `dimension` is that of the mesh. `structure` is None if the matrix has no UFL form.
    """
    named = _named_fields(spaces, settings)
    if settings.type == "monolithic":
        raise NotMPET("pc_mpet_type asks for it")
    multipliers = tuple(field for field, space in enumerate(spaces) if space.is_real)
    fluxes = _find_fluxes(spaces, structure)
    rest = [x for x in range(len(spaces)) if x not in (*named, *multipliers, *fluxes)]

    displacement = settings.displacement_field or _find_displacement(
        spaces, dimension, structure, rest
    )
    rest = [field for field in rest if field not in displacement]

    total_pressure = (settings.total_pressure_field or (None,))[0]
    if total_pressure is None and displacement:
        total_pressure = _find_total_pressure(
            spaces, structure, rest, displacement, fluxes, settings
        )
    rest = [field for field in rest if field != total_pressure]

    local: tuple[int, ...] = ()
    if structure is not None and displacement:
        solid = {*displacement, total_pressure}
        local = _find_local(spaces, structure, rest, solid, fluxes, settings.network_fields or ())
        rest = [field for field in rest if field not in local]
        alone = not local and structure.partners(displacement) <= {total_pressure, *multipliers}
        if total_pressure is not None and not alone and total_pressure in structure.with_own_block:
            local = tuple(sorted((total_pressure, *local)))
            total_pressure = None

    if settings.network_fields and rest:
        raise MPETError(
            f"pc_mpet_network_fields = {list(settings.network_fields)} leaves field {rest[0]} "
            "without a role. Add that field to the list, or split it off with PCFIELDSPLIT."
        )
    networks = settings.network_fields or tuple(rest)
    roles = Roles(displacement, total_pressure, networks, fluxes, multipliers, local)
    _check_shapes(roles, spaces, dimension)
    if structure is not None:
        _check_networks(roles, spaces, dimension, structure, named)
        _check_storage(roles, structure, named)
    return roles


def _named_fields(spaces: list[Space], settings: Settings) -> list[int]:
    named: list[int] = []
    for option in "displacement_field", "total_pressure_field", "network_fields":
        for field in getattr(settings, option) or ():
            if field >= len(spaces):
                raise MPETError(
                    f"pc_mpet_{option} = {field}: the fields are numbered 0 to {len(spaces) - 1}."
                )
            if field in named:
                raise MPETError(f"pc_mpet_{option} = {field}: that field is named twice.")
            named.append(field)
    return named


def _find_fluxes(spaces: list[Space], structure: Structure | None) -> tuple[int, ...]:
    for field, space in enumerate(spaces):
        if space.is_in("HCurl") or len(space.shape) > 1:
            raise NotMPET(f"field {field} is a tensor or in H(curl)")
    # A field in H(div) with second-order terms and an interior penalty is a displacement.
    penalised = structure.jumping & structure.diffusing if structure else set()
    return tuple(k for k, space in enumerate(spaces) if space.is_in("HDiv") and k not in penalised)


def _find_displacement(
    spaces: list[Space], dimension: int, structure: Structure | None, rest: list[int]
) -> tuple[int, ...]:
    found = [field for field in rest if spaces[field].components == dimension and len(spaces) > 1]
    if structure is None:
        return tuple(field for field in found if spaces[field].shape)[:1]
    # A displacement has a second-order diagonal block, and a first-order coupling such as p div v.
    coupled = {field for pair in structure.first_order for field in pair} & structure.diffusing
    found = [field for field in found if field in coupled]
    if not found:
        return _find_components(spaces, dimension, structure, [x for x in rest if x in coupled])

    def likeness(field: int) -> tuple[bool, bool, int]:
        return field in structure.differentiated, field in structure.strained, spaces[field].size

    best = max(found, key=likeness)
    alike = [x for x in found if x in structure.divergent or spaces[x] == spaces[best]]
    if len(solids := [x for x in alike if spaces[x].shape and likeness(x)[0]]) > 1:
        raise NotMPET(f"fields {', '.join(map(str, solids))} are each a displacement or a velocity")
    # In one dimension, an advected pressure also has one component and first-order terms. Only a
    # solid is coupled to another field by first-order terms in both directions.
    is_solid = spaces[best].shape or structure.couples_solid
    return (best,) if is_solid else ()


def _find_components(
    spaces: list[Space], dimension: int, structure: Structure, coupled: list[int]
) -> tuple[int, ...]:
    """Return the scalar fields that are the components of a displacement, or () if none are."""
    scalars = [field for field in coupled if not spaces[field].shape]
    sheared = {i for i, j in structure.second_order if i != j and (j, i) in structure.second_order}
    for kind in sheared, structure.differentiated:
        found = tuple(field for field in scalars if field in kind)
        if len(found) == dimension < len(spaces) and structure.couples_solid:
            return found
    return ()


def _find_total_pressure(
    spaces: list[Space],
    structure: Structure | None,
    rest: list[int],
    displacement: tuple[int, ...],
    fluxes: tuple[int, ...],
    settings: Settings,
) -> int | None:
    scalars = [field for field in rest if spaces[field].components == 1]
    if settings.network_fields and structure is None:
        return scalars[0] if scalars else None
    if structure is None:
        if len(rest) > 1:
            raise MPETError(
                "The matrix has no UFL form, so the total pressure cannot be distinguished from "
                "the networks. Set pc_mpet_total_pressure_field or pc_mpet_network_fields."
            )
        return None
    # The total pressure is coupled to the displacement, and has neither diffusion nor a flux. The
    # same is true of every network in an undrained step. So the first such field is accepted only
    # if no other pressure is coupled to the displacement, or if it is the only such field and has
    # no terms on interior facets.
    loading = structure.partners(displacement)
    still = [x for x in scalars if x in loading - structure.diffusing - structure.partners(fluxes)]
    others = set(rest).union(settings.network_fields or ()).difference(still[:1])
    if not still or not others:
        return None
    alone = others.isdisjoint(loading)
    unlike = len(still) == 1 and still[0] not in structure.jumping
    return still[0] if alone or unlike else None


def _flowing(structure: Structure, fluxes: tuple[int, ...]) -> set[int]:
    """Return the fields that have diffusion, terms on interior facets, or a coupling to a flux."""
    return structure.diffusing | structure.jumping | structure.partners(fluxes)


def _find_local(
    spaces: list[Space],
    structure: Structure,
    rest: list[int],
    solid: set[int | None],
    fluxes: tuple[int, ...],
    named: tuple[int, ...],
) -> tuple[int, ...]:
    """Return the local fields: those of `rest` that have a mass matrix and are not `_flowing`.

    Return () if no network flows, or if all of these fields look like networks without
    conductivity. Such a field has the space of a flowing network and the same blocks with the
    `solid` fields, and all its couplings go both ways. If an option has `named` the networks, no
    other field is taken for one.
    """
    flowing = _flowing(structure, fluxes)
    networks = [field for field in (*named, *rest) if field in flowing]
    plain = structure.with_own_block - structure.divergent - structure.differentiated
    still = tuple(field for field in rest if field in plain - flowing)

    def likeness(field: int) -> tuple[Space, list[bool]]:
        pairs = [pair for x in solid for pair in ((field, x), (x, field))]
        return spaces[field], [pair in structure.blocks for pair in pairs]

    def is_network(field: int) -> bool:
        mutual = all((j, i) in structure.blocks for i, j in structure.blocks if field in (i, j))
        return mutual and not named and likeness(field) in map(likeness, networks)

    return still if networks and not all(map(is_network, still)) else ()


def _check_shapes(roles: Roles, spaces: list[Space], dimension: int) -> None:
    if not roles.networks:
        raise NotMPET("no field is a fluid network")
    if roles.total_pressure is not None and (
        not roles.displacement or spaces[roles.total_pressure].components > 1
    ):
        raise MPETError(
            f"pc_mpet_total_pressure_field = {roles.total_pressure}: the total pressure must be "
            "a scalar field, and the system must also have a displacement."
        )
    if roles.displacement and sum(spaces[x].components for x in roles.displacement) != dimension:
        raise MPETError(
            f"pc_mpet_displacement_field = {','.join(map(str, roles.displacement))}: the "
            f"displacement must have {dimension} components in total."
        )


def _check_networks(
    roles: Roles, spaces: list[Space], dimension: int, structure: Structure, named: list[int]
) -> None:
    """Raise `NotMPET` if the fields taken for networks are not pressures in a porous medium."""
    flowing = _flowing(structure, roles.fluxes)
    for field in sorted(set(roles.networks) - flowing, key=lambda x: -spaces[x].components):
        is_vector = spaces[field].components == dimension > 1
        if is_vector and field in structure.divergent | structure.differentiated | (
            set() if roles.displacement else structure.partners(set(roles.networks) - {field})
        ):
            raise NotMPET(f"field {field} is a flux outside the Raviart-Thomas and BDM spaces")
        if field in named:
            continue
        if not roles.displacement and not flowing:
            raise NotMPET(f"field {field} has no diffusion, and there is no solid")
        elastic = structure.strained.intersection(roles.displacement)
        if (
            not elastic
            and not flowing - set(roles.displacement)
            and field not in structure.with_own_block
        ):
            raise NotMPET("no field is the fluid pressure of a porous medium")
    driving = {j for i, j in structure.blocks if i in roles.fluxes} & set(roles.networks)
    driving -= structure.diffusing
    if sum(spaces[field].components for field in driving) > len(roles.fluxes):
        raise NotMPET("its fields in H(div) are not one flux for each pressure")
    solids = structure.strained.intersection(roles.networks).difference(named)
    if any(spaces[field].components == dimension > 1 for field in solids):
        raise NotMPET("a vector field with elastic terms is not the solid of a porous medium")
    if any(not structure.diffusing & set(pair) for pair in structure.second_order):
        raise NotMPET("the equations are not in the same order as their fields")


def _check_storage(roles: Roles, structure: Structure, named: list[int]) -> None:
    """Raise `NotMPET` if a supposed network acts as the multiplier of another scalar field.

    In MPET, the terms without derivatives (storage and exchange) form a semidefinite matrix. If
    such terms couple two pressures in both directions, each pressure therefore has such a term in
    its diagonal block too. A multiplier, such as a chemical potential, does not.
    """
    total = () if roles.total_pressure is None else (roles.total_pressure,)
    pairs = structure.zeroth_order
    for field, other in product(roles.networks, roles.networks + total):
        is_coupled = {(field, other), (other, field)} <= pairs
        if is_coupled and (field, field) not in pairs and field not in named:
            raise NotMPET(f"field {field} is a multiplier for field {other}, and not a pressure")
