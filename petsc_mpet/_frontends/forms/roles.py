"""Which field of a mixed space is the displacement, the total pressure, or networks."""

from dataclasses import dataclass
from typing import Any

import ufl

from ..._options import Settings
from ..._report import MPETError
from .terms import cell_terms

_HOW_TO_NAME = (
    "If it is one, name its fields with pc_mpet_displacement_field, "
    "pc_mpet_total_pressure_field and pc_mpet_network_fields."
)


@dataclass(frozen=True)
class Roles:
    displacement: int | None
    total_pressure: int | None
    networks: tuple[int, ...]

    def __str__(self) -> str:
        named = {"displacement": self.displacement, "total pressure": self.total_pressure}
        parts = [f"{name} {field}" for name, field in named.items() if field is not None]
        return "; ".join([*parts, f"networks {', '.join(map(str, self.networks))}"])


@dataclass(frozen=True)
class Structure:
    """The terms of the equations that tell the fields apart."""

    diffusing: frozenset[int]
    """Fields whose own block has two derivatives."""
    first_order: frozenset[tuple[int, int]]
    """The blocks, as (row, column), that have one derivative."""
    differentiated: frozenset[int]
    """Fields that bear that one derivative."""
    strained: frozenset[int]
    """Fields whose own block has a divergence or a symmetric gradient."""

    @classmethod
    def of(cls, form: ufl.Form) -> "Structure":
        terms = cell_terms(form)
        own = [(v, u) for v, u in terms if v.field == u.field]
        mixed = [(v, u) for v, u in terms - set(own) if v.derivatives + u.derivatives == 1]
        return cls(
            diffusing=frozenset(v.field for v, u in own if v.derivatives and u.derivatives),
            first_order=frozenset((v.field, u.field) for v, u in mixed),
            differentiated=frozenset(v.field if v.derivatives else u.field for v, u in mixed),
            strained=frozenset(v.field for v, _ in own if v.strained),
        )

    @property
    def couples_solid(self) -> bool:
        return any((column, row) in self.first_order for row, column in self.first_order)


def find_roles(spaces: list[Any], structure: Structure | None, settings: Settings) -> Roles:
    """Return the roles that the options name, and find the others."""
    _refuse_foreign_spaces(spaces)
    named = _named_fields(spaces, settings)
    rest = [field for field in range(len(spaces)) if field not in named]

    displacement = (settings.displacement_field or (None,))[0]
    if displacement is None:
        displacement = _find_displacement(spaces, structure, rest)
    rest = [field for field in rest if field != displacement]

    total_pressure = (settings.total_pressure_field or (None,))[0]
    if total_pressure is None and displacement is not None:
        total_pressure = _find_total_pressure(spaces, structure, rest, settings)
    rest = [field for field in rest if field != total_pressure]

    if settings.network_fields and rest:
        raise MPETError(
            f"pc_mpet_network_fields = {list(settings.network_fields)} leaves field {rest[0]} "
            "without a role. List it, or split it off with PCFIELDSPLIT."
        )
    roles = Roles(displacement, total_pressure, settings.network_fields or tuple(rest))
    _check(roles, spaces, structure, named)
    return roles


def _refuse_foreign_spaces(spaces: list[Any]) -> None:
    for field, space in enumerate(spaces):
        element = space.ufl_element()
        if element.family() == "Real":
            raise MPETError(
                f"Field {field} is a Real multiplier. Split it off with PCFIELDSPLIT, and use "
                "MPETPC on the split that holds the other fields."
            )
        if element.sobolev_space in (ufl.HDiv, ufl.HCurl) or len(space.value_shape) > 1:
            raise MPETError(
                f"Field {field} is in {element.family()}: flux formulations, and others with "
                "H(div), H(curl) or tensor fields, are not served. Use the pressure form."
            )


def _named_fields(spaces: list[Any], settings: Settings) -> list[int]:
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


def _find_displacement(
    spaces: list[Any], structure: Structure | None, rest: list[int]
) -> int | None:
    dimension = spaces[0].mesh().geometric_dimension
    found = [field for field in rest if spaces[field].value_size == dimension and len(spaces) > 1]
    if structure is None:
        return next((field for field in found if spaces[field].value_shape), None)
    coupled = {field for pair in structure.first_order for field in pair}
    found = [field for field in found if field in coupled & structure.diffusing]

    def likeness(field: int) -> tuple[bool, bool, int]:
        return field in structure.differentiated, field in structure.strained, spaces[field].dim()

    return max(found, key=likeness, default=None)


def _find_total_pressure(
    spaces: list[Any], structure: Structure | None, rest: list[int], settings: Settings
) -> int | None:
    scalars = [field for field in rest if spaces[field].value_size == 1]
    if structure is not None:
        return next((field for field in scalars if field not in structure.diffusing), None)
    if settings.network_fields:
        return scalars[0] if scalars else None
    if len(rest) > 1:
        raise MPETError(
            "The matrix came without its form, so the total pressure cannot be told from the "
            "networks. Give pc_mpet_total_pressure_field or pc_mpet_network_fields."
        )
    return None


def _check(roles: Roles, spaces: list[Any], structure: Structure | None, named: list[int]) -> None:
    if not roles.networks:
        raise MPETError(f"Not an MPET system: no field is a fluid network. {_HOW_TO_NAME}")
    if roles.total_pressure is not None and (
        roles.displacement is None or spaces[roles.total_pressure].value_size > 1
    ):
        raise MPETError(
            f"pc_mpet_total_pressure_field = {roles.total_pressure}: a total pressure is a "
            "scalar field beside a displacement."
        )
    dimension = spaces[0].mesh().geometric_dimension
    if roles.displacement is not None and spaces[roles.displacement].value_size != dimension:
        raise MPETError(
            f"pc_mpet_displacement_field = {roles.displacement}: that field does not have "
            f"{dimension} components."
        )
    if structure is None:
        return
    for field in sorted(
        set(roles.networks) - structure.diffusing, key=lambda x: -spaces[x].value_size
    ):
        if spaces[field].value_size == dimension > 1 and structure.first_order:
            raise MPETError(
                f"Field {field} looks like a flux: flux formulations are not served. "
                "Use the pressure form."
            )
        if field not in named:
            raise MPETError(
                f"Not an MPET system: field {field} has no diffusion, and is not the total "
                f"pressure of a solid. {_HOW_TO_NAME}"
            )
    elastic = structure.strained.intersection(roles.networks).difference(named)
    if any(spaces[field].value_size == dimension > 1 for field in elastic):
        raise MPETError(f"Not an MPET system: an elastic solid has no fluid here. {_HOW_TO_NAME}")
