"""Reading the options of one MPETPC from PETSc's options database into an immutable `Config`.

After the PC's own prefix, an option that begins with `pc_mpet_` belongs to the preconditioner, and
one that begins with `mpet_` belongs to an inner solver, as `mpet_network_pc_type` does.
"""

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
_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True, "": True} | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


@dataclass(frozen=True)
class Settings:
    """The options that select the preconditioner's variant.

    Each attribute holds the option `pc_mpet_<attribute>`. None means that the set-up decides.
    """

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
    """All options under the prefix of one PC. The rest of the package reads them from here."""

    prefix: str
    """The PC's options prefix."""
    settings: Settings
    inner: dict[str, Any]
    """The inner solvers' options, named without the prefix and `mpet_`: "network_pc_type"."""
    krylov_method: str
    """The option `ksp_type` under the same prefix: "mpet" if it selects MPETKSP, "" if unset."""
    monitor: bool
    """`pc_mpet_monitor`: whether to print each field's estimated error at every iteration."""
    summary: bool
    """`pc_mpet_summary`: whether to print a report after each solve."""
    history: int
    """`pc_mpet_history`: how many corrections of earlier solves to keep for the initial guess."""
    parameters: dict[str, Any]
    """The model's parameters that options state, unparsed, by their names in `Parameters`."""

    @property
    def for_set_up(self) -> tuple[Settings, dict[str, Any]]:
        """The options that decide which solvers are built."""
        return self.settings, self.inner


_NOT_SETTINGS = *NAMES, "monitor", "summary", "history"
KNOWN = tuple(map(option_name, (*_NOT_SETTINGS, *(setting.name for setting in fields(Settings)))))
"""The names of all `pc_mpet_` options."""


def stated_options(prefix: str) -> dict[str, Any]:
    """Return the options under `prefix` that begin with `pc_mpet_` or `mpet_`, unparsed."""
    return {
        name: _value(whole) if name.startswith("pc_mpet_") else value
        for name, (whole, value) in lookups(prefix).items()
        if name.startswith(("pc_mpet_", "mpet_"))
    }


def read_options(prefix: str, remembered: Mapping[str, Any]) -> Config:
    """Read and check the options under `prefix`.

    `remembered` is an earlier result of `stated_options`. It supplies the options that the caller
    has deleted from the database since, as Firedrake does after `setFromOptions`.
    """
    values = {**remembered, **stated_options(prefix)}
    inner = {x.removeprefix("mpet_"): values[x] for x in values if x.startswith("mpet_")}
    for name in values:
        if name.startswith("pc_mpet_") and name not in KNOWN:
            raise MPETError(f"{name} is not an option. Did you mean {nearest_option(name)}?")
    method = _normalized(option_text(prefix + "ksp_type") or "")
    if method == "python" and option_text(prefix + "ksp_python_type") == "petsc_mpet.MPETKSP":
        method = "mpet"

    settings = Settings(
        type=_choice(values, "pc_mpet_type", TYPES, "") if "pc_mpet_type" in values else None,
        network_solver=_choice(values, "pc_mpet_network_solver", NETWORK_SOLVERS, "auto"),
        eliminate=_BOOLEANS.get(_choice(values, "pc_mpet_eliminate", ("auto", *_BOOLEANS), "auto")),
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
    """Return the `pc_mpet_` option that a misspelt `name` was most likely meant to be."""
    ending = name.removeprefix("pc_mpet_")
    return get_close_matches(option_name(SYMBOLS.get(ending, ending)), KNOWN, n=1, cutoff=0)[0]


def check_type(kind: str | None, not_mpet: str) -> None:
    """Raise if `pc_mpet_type` is `kind`, and that type needs an MPET system.

    Call this for a system that is not MPET. `not_mpet` is the reason why it is not.
    """
    if kind in ("diagonal", "naive"):
        raise MPETError(
            f"Not an MPET system, as {not_mpet}. Leave out pc_mpet_type = {kind}, which is only "
            "for MPET systems."
        )


def _value(name: str) -> Any:
    """Return the option's text, or the Python object that Firedrake has stored as its value.

    PETSc's database holds only text. For an object such as a `Constant`, Firedrake's petsctools
    stores a placeholder that begins with "petsctools_", and keeps the object itself.
    """
    text = option_text(name) or ""
    if not text.startswith("petsctools_"):
        return text
    objects = sys.modules["petsctools"].Options().getAll()
    stored = {key.lower(): value for key, value in objects.items()}
    return stored[name.lower()]


def _normalized(value: Any) -> str:
    return str(value).strip(" \t\r\n'\",").lower()


def _choice(values: dict[str, Any], name: str, choices: tuple[str, ...], default: str) -> str:
    word = _normalized(values.get(name, default))
    if word not in choices:
        guess = "".join(f" (did you mean {x}?)" for x in get_close_matches(word, choices, n=1))
        raise refusal(name, values[name], f"choose from {', '.join(filter(None, choices))}{guess}")
    return word


def _flag(values: dict[str, Any], name: str, default: str) -> bool:
    return _BOOLEANS[_choice(values, name, tuple(_BOOLEANS), default)]


def _count(values: dict[str, Any], name: str) -> int | None:
    if name not in values:
        return None
    found = numbers(values[name], name)
    if len(found) != 1 or found[0] < 0 or not found[0].is_integer():
        raise refusal(name, values[name], "give one whole number, 0 or greater")
    return int(found[0])


def _field_numbers(values: dict[str, Any], name: str, single: bool) -> tuple[int, ...] | None:
    """Return the option's field numbers, or None if it is unset. `single` allows only one."""
    if name not in values:
        return None
    found = numbers(values[name], name)
    if not all(number.is_integer() and number >= 0 for number in found) or not len(found):
        raise refusal(name, values[name], "fields are numbered 0, 1, 2 and so on")
    if single and len(found) > 1:
        raise refusal(name, values[name], "give the number of one field")
    return tuple(map(int, found))
