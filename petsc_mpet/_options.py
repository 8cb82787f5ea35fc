"""The `pc_mpet_` options, read from PETSc's database."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

from ._model import NAMES, check_values, numbers, option_name, refusal
from ._petsc import option_text, under
from ._report import MPETError

TYPES = ("diagonal", "triangular", "naive", "monolithic")
NETWORK_SOLVERS = ("auto", "congruence", "coupled")
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "": True} | dict.fromkeys(
    ("false", "no", "off", "0"), False
)
# What people may type for a parameter, beyond what a search by spelling finds.
_SYMBOLS = {
    "k": "conductivity",
    "permeability": "conductivity",
    "xi": "exchange",
    "s": "storage",
    "tau": "dt",
    "e": "youngs_modulus",
    "nu": "poisson_ratio",
}


@dataclass(frozen=True)
class Settings:
    """How to precondition. Each field is the option `pc_mpet_` + its name."""

    type: str | None
    network_solver: str
    eliminate: bool | None
    omit_storage: bool
    long_waves: bool
    max_factor_size: int | None
    displacement_field: tuple[int, ...] | None
    total_pressure_field: tuple[int, ...] | None
    network_fields: tuple[int, ...] | None


@dataclass(frozen=True)
class Options:
    settings: Settings
    krylov_method: str
    """`ksp_type` under the same prefix, or "mpet" for our own."""
    monitor: bool
    history: int
    parameters: dict[str, Any]
    """Values as stated, by the names in `Parameters`."""


KNOWN = tuple(
    map(
        option_name, (*NAMES, "monitor", "history", *(setting.name for setting in fields(Settings)))
    )
)


def stated_options(prefix: str) -> dict[str, Any]:
    """Return those that begin with `pc_mpet_`, as they stand in the database."""
    names = ["pc_mpet_" + ending for ending in under(prefix + "pc_mpet_")]
    return {name: _value(prefix + name) for name in names}


def solver_options(prefix: str) -> dict[str, Any]:
    """Return those of the inner solvers."""
    return {name: value for name, value in under(prefix).items() if name.startswith("mpet_")}


def read_options(prefix: str, earlier: Mapping[str, Any]) -> Options:
    """Read the database, and take `earlier` values for what it no longer has."""
    values = {**earlier, **stated_options(prefix)}
    for name in values:
        if name not in KNOWN:
            ending = name.removeprefix("pc_mpet_")
            meant = option_name(_SYMBOLS.get(ending, ending))
            (nearest,) = get_close_matches(meant, KNOWN, n=1, cutoff=0)
            raise MPETError(f"{name} is not an option. Did you mean {nearest}?")

    method = _word(option_text(prefix + "ksp_type") or "")
    if method == "python" and option_text(prefix + "ksp_python_type") == "petsc_mpet.MPETKSP":
        method = "mpet"
    settings = Settings(
        type=_choice(values, "pc_mpet_type", TYPES, "") if "pc_mpet_type" in values else None,
        network_solver=_choice(values, "pc_mpet_network_solver", NETWORK_SOLVERS, "auto"),
        eliminate=_TRUTH.get(_choice(values, "pc_mpet_eliminate", ("auto", *_TRUTH), "auto")),
        omit_storage=_TRUTH[_choice(values, "pc_mpet_omit_storage", tuple(_TRUTH), "false")],
        long_waves=_TRUTH[_choice(values, "pc_mpet_long_waves", tuple(_TRUTH), "true")],
        max_factor_size=_count(values, "pc_mpet_max_factor_size"),
        displacement_field=_field_numbers(values, "pc_mpet_displacement_field", single=False),
        total_pressure_field=_field_numbers(values, "pc_mpet_total_pressure_field", single=True),
        network_fields=_field_numbers(values, "pc_mpet_network_fields", single=False),
    )
    parameters = {name: values[option_name(name)] for name in NAMES if option_name(name) in values}
    check_values(parameters)
    monitor = _TRUTH[_choice(values, "pc_mpet_monitor", tuple(_TRUTH), "false")]
    history = _count(values, "pc_mpet_history") or 0
    return Options(settings, method, monitor, history, parameters)


def check_type(kind: str | None, not_mpet: str) -> None:
    """Refuse one of the paper's forms for a system that is not MPET, for this reason."""
    if kind in ("diagonal", "naive"):
        raise MPETError(f"Not an MPET system, as {not_mpet}. Leave out pc_mpet_type = {kind}.")


def _value(name: str) -> Any:
    """Return the option's text, or the Python object that the text stands for."""
    text = option_text(name) or ""
    if not text.startswith("petsctools_"):
        return text
    objects = sys.modules["petsctools"].Options().getAll()
    stored = {key.lower(): value for key, value in objects.items()}
    return stored[name.lower()]


def _word(value: Any) -> str:
    return str(value).strip(" \t\r\n'\",").lower()


def _choice(values: dict[str, Any], name: str, choices: tuple[str, ...], default: str) -> str:
    word = _word(values.get(name, default))
    if word not in choices:
        guess = "".join(f" (did you mean {x}?)" for x in get_close_matches(word, choices, n=1))
        raise refusal(name, values[name], f"choose from {', '.join(filter(None, choices))}{guess}")
    return word


def _count(values: dict[str, Any], name: str) -> int | None:
    if name not in values:
        return None
    found = numbers(values[name], name)
    if len(found) != 1 or found[0] < 0 or not found[0].is_integer():
        raise refusal(name, values[name], "give a count, or 0 for none")
    return int(found[0])


def _field_numbers(values: dict[str, Any], name: str, single: bool) -> tuple[int, ...] | None:
    if name not in values:
        return None
    found = numbers(values[name], name)
    if not all(number.is_integer() and number >= 0 for number in found) or not len(found):
        raise refusal(name, values[name], "fields are numbered 0, 1, 2 and so on")
    if single and len(found) > 1:
        raise refusal(name, values[name], "give one field")
    return tuple(map(int, found))
