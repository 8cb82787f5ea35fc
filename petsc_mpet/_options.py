"""All options of the PC and of its inner solvers, read from PETSc's database into a `Config`."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any

from ._model import NAMES, SYMBOLS, check_values, numbers, option_name, refusal
from ._petsc import lookups, option_text
from ._report import MPETError

TYPES = ("diagonal", "triangular", "naive", "monolithic")
NETWORK_SOLVERS = ("auto", "congruence", "coupled")
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "": True} | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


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
class Config:
    """Every option under the prefix of one PC. Nothing else reads them from the database."""

    prefix: str
    settings: Settings
    inner: dict[str, Any]
    """The options of the inner solvers, by their names without the prefix and `mpet_`."""
    krylov_method: str
    """`ksp_type` under the same prefix, or "mpet" for our own."""
    monitor: bool
    summary: bool
    history: int
    parameters: dict[str, Any]
    """Values as stated, by the names in `Parameters`."""

    @property
    def for_set_up(self) -> tuple[Settings, dict[str, Any]]:
        """The options that decide which solvers are built."""
        return self.settings, self.inner


_NOT_SETTINGS = *NAMES, "monitor", "summary", "history"
KNOWN = tuple(map(option_name, (*_NOT_SETTINGS, *(setting.name for setting in fields(Settings)))))


def stated_options(prefix: str) -> dict[str, Any]:
    """Return the options that begin with `pc_mpet_` or `mpet_`, as they stand in the database."""
    return {
        name: _value(whole) if name.startswith("pc_mpet_") else value
        for name, (whole, value) in lookups(prefix).items()
        if name.startswith(("pc_mpet_", "mpet_"))
    }


def read_options(prefix: str, earlier: Mapping[str, Any]) -> Config:
    """Read the database, and take `earlier` values for the options that it no longer has."""
    values = {**earlier, **stated_options(prefix)}
    inner = {x.removeprefix("mpet_"): values[x] for x in values if x.startswith("mpet_")}
    for name in values:
        if name.startswith("pc_mpet_") and name not in KNOWN:
            raise MPETError(f"{name} is not an option. Did you mean {nearest_option(name)}?")
    method = _word(option_text(prefix + "ksp_type") or "")
    if method == "python" and option_text(prefix + "ksp_python_type") == "petsc_mpet.MPETKSP":
        method = "mpet"

    settings = Settings(
        type=_choice(values, "pc_mpet_type", TYPES, "") if "pc_mpet_type" in values else None,
        network_solver=_choice(values, "pc_mpet_network_solver", NETWORK_SOLVERS, "auto"),
        eliminate=_TRUTH.get(_choice(values, "pc_mpet_eliminate", ("auto", *_TRUTH), "auto")),
        omit_storage=_flag(values, "pc_mpet_omit_storage", "false"),
        long_waves=_flag(values, "pc_mpet_long_waves", "true"),
        max_factor_size=_count(values, "pc_mpet_max_factor_size"),
        displacement_field=_field_numbers(values, "pc_mpet_displacement_field", single=False),
        total_pressure_field=_field_numbers(values, "pc_mpet_total_pressure_field", single=True),
        network_fields=_field_numbers(values, "pc_mpet_network_fields", single=False),
    )
    parameters = {name: values[option_name(name)] for name in NAMES if option_name(name) in values}
    check_values(parameters)
    monitor, summary = (_flag(values, option_name(x), "false") for x in ("monitor", "summary"))
    history = _count(values, "pc_mpet_history") or 0
    return Config(prefix, settings, inner, method, monitor, summary, history, parameters)


def nearest_option(name: str) -> str:
    """Return the `pc_mpet_` option that someone who typed this name has most likely meant."""
    ending = name.removeprefix("pc_mpet_")
    return get_close_matches(option_name(SYMBOLS.get(ending, ending)), KNOWN, n=1, cutoff=0)[0]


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


def _flag(values: dict[str, Any], name: str, default: str) -> bool:
    return _TRUTH[_choice(values, name, tuple(_TRUTH), default)]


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
