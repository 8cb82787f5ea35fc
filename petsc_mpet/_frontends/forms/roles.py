"""Which field of a mixed space is the displacement, the total pressure, a flux or a network."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..._options import Settings
from ..._report import MPETError, NotMPET
from .terms import Structure


@dataclass(frozen=True)
class Space:
    """What a field's role depends on."""

    element: Any
    shape: tuple[int, ...]
    size: int
    """Its unknowns, on all ranks."""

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
        """Whether its Sobolev space has this name in UFL."""
        return str(sobolev_space(self.element)) == name


def sobolev_space(element: Any) -> Any:
    # It was a method up to UFL 2023.1.
    found = element.sobolev_space
    return found if hasattr(found, "name") else found()


@dataclass(frozen=True)
class Roles:
    displacement: tuple[int, ...]
    """One vector field, a scalar field for each component, or none."""
    total_pressure: int | None
    networks: tuple[int, ...]
    fluxes: tuple[int, ...]
    multipliers: tuple[int, ...]
    local: tuple[int, ...]
    """Fields that a mass matrix defines, unless a total pressure is the only such one."""

    def __str__(self) -> str:
        total = () if self.total_pressure is None else (self.total_pressure,)
        named = {"displacement": self.displacement, "total pressure": total}
        named |= {"networks": self.networks, "fluxes": self.fluxes, "multipliers": self.multipliers}
        named |= {"local fields": self.local}
        return "; ".join(f"{name} {', '.join(map(str, x))}" for name, x in named.items() if x)


def find_roles(
    spaces: list[Space], dimension: int, structure: Structure | None, settings: Settings
) -> Roles:
    """Return the roles that the options name, and find the others."""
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
            "without a role. List it, or split it off with PCFIELDSPLIT."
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
    # One with an interior penalty is a displacement.
    penalised = structure.jumping & structure.diffusing if structure else set()
    return tuple(k for k, space in enumerate(spaces) if space.is_in("HDiv") and k not in penalised)


def _find_displacement(
    spaces: list[Space], dimension: int, structure: Structure | None, rest: list[int]
) -> tuple[int, ...]:
    found = [field for field in rest if spaces[field].components == dimension and len(spaces) > 1]
    if structure is None:
        return tuple(field for field in found if spaces[field].shape)[:1]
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
    # In one dimension a network that is advected looks like a solid, but has no divergence.
    is_solid = spaces[best].shape or structure.couples_solid
    return (best,) if is_solid else ()


def _find_components(
    spaces: list[Space], dimension: int, structure: Structure, coupled: list[int]
) -> tuple[int, ...]:
    """Return the scalar fields that make up a displacement, if some do."""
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
                "The matrix came without its form, so the total pressure cannot be told from the "
                "networks. Give pc_mpet_total_pressure_field or pc_mpet_network_fields."
            )
        return None
    # It loads the solid, and nothing makes it flow; but neither may the networks of an undrained
    # step, which all load the solid.
    loading = structure.partners(displacement)
    still = [x for x in scalars if x in loading - structure.diffusing - structure.partners(fluxes)]
    others = set(rest).union(settings.network_fields or ()).difference(still[:1])
    if not still or not others:
        return None
    alone = others.isdisjoint(loading)
    unlike = len(still) == 1 and still[0] not in structure.jumping
    return still[0] if alone or unlike else None


def _flowing(structure: Structure, fluxes: tuple[int, ...]) -> set[int]:
    return structure.diffusing | structure.jumping | structure.partners(fluxes)


def _find_local(
    spaces: list[Space],
    structure: Structure,
    rest: list[int],
    solid: set[int | None],
    fluxes: tuple[int, ...],
    named: tuple[int, ...],
) -> tuple[int, ...]:
    """Return the fields that do not flow, unless they are networks in all else."""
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
            f"pc_mpet_total_pressure_field = {roles.total_pressure}: a total pressure is a "
            "scalar field beside a displacement."
        )
    if roles.displacement and sum(spaces[x].components for x in roles.displacement) != dimension:
        raise MPETError(
            f"pc_mpet_displacement_field = {','.join(map(str, roles.displacement))}: that "
            f"does not have {dimension} components."
        )


def _check_networks(
    roles: Roles, spaces: list[Space], dimension: int, structure: Structure, named: list[int]
) -> None:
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
            raise NotMPET("no field is a porous medium's fluid")
    driving = {j for i, j in structure.blocks if i in roles.fluxes} & set(roles.networks)
    driving -= structure.diffusing
    if sum(spaces[field].components for field in driving) > len(roles.fluxes):
        raise NotMPET("its fields in H(div) are not one flux for each pressure")
    solids = structure.strained.intersection(roles.networks).difference(named)
    if any(spaces[field].components == dimension > 1 for field in solids):
        raise NotMPET("an elastic solid has no fluid here")
    if any(not structure.diffusing & set(pair) for pair in structure.second_order):
        raise NotMPET("the equations are in another order than their fields")


def _check_storage(roles: Roles, structure: Structure, named: list[int]) -> None:
    """Raise `NotMPET` if a supposed network acts as the multiplier of another scalar field.

    MPET's terms without derivatives form a semidefinite matrix. Two pressures that such terms
    couple both ways therefore have such terms of their own. A chemical potential has none.
    """
    total = () if roles.total_pressure is None else (roles.total_pressure,)
    pairs = structure.zeroth_order
    for field, other in product(roles.networks, roles.networks + total):
        is_coupled = {(field, other), (other, field)} <= pairs
        if is_coupled and (field, field) not in pairs and field not in named:
            raise NotMPET(f"field {field} is a multiplier for field {other}, and not a pressure")
