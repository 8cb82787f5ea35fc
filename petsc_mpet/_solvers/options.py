"""The options of the inner KSPs: our defaults beneath the user's, in PETSc's database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._petsc import has_package, supplied

Defaults = Mapping[str, Any]

_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}

# Where PETSc's preconditioners have factorizations within them.
_FACTORING = "", "sub_", "redundant_", "mg_coarse_", "mg_coarse_sub_", "mg_coarse_redundant_"


def boomeramg(prefix: str = "", **settings: Any) -> dict[str, Any]:
    """Return options for a symmetric BoomerAMG cycle that keeps its cost per unknown in 3D."""
    tuned = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True} | settings
    options = {f"{prefix}pc_hypre_boomeramg_{name}": value for name, value in tuned.items()}
    return {f"{prefix}ksp_type": "preonly", f"{prefix}pc_type": "hypre"} | options


@dataclass(frozen=True)
class InnerOptions:
    """What the user has set for the inner solvers. A solver's `name` is the rest of its prefix."""

    prefix: str
    """The PC's prefix, followed by `mpet_`."""
    given: Mapping[str, Any]

    def value(self, option: str) -> str | None:
        return self.given.get(option)

    def tune_pc(self, name: str) -> bool:
        """Return whether the user has set any option of the PC of this solver."""
        return any(option.startswith(f"{name}pc_") for option in self.given)

    def of_solver(self, name: str, shared: str | None = None) -> dict[str, Any]:
        """Return the user's options for one solver.

        PETSc looks an option up without the number in its prefix too, so a solver such as
        `network_0_` also gets those under the `shared` name `network_`.
        """
        found = [
            (option.removeprefix(prefix), value)
            for prefix in filter(None, (shared, name))
            for option, value in self.given.items()
            if option.startswith(prefix)
        ]
        return {option: value for option, value in found if not option[:1].isdigit()}

    @contextmanager
    def with_defaults(self, name: str, defaults: Defaults, shared: str | None) -> Iterator[None]:
        """Put into the database, for a while, the defaults that the user's options leave open."""
        chosen = set(self.of_solver(name, shared))
        inserted = _still_wanted(_available(defaults), chosen) | _without_absolute_pivots(chosen)
        with supplied(self.prefix + name, inserted):
            yield


def _without_absolute_pivots(chosen: set[str]) -> dict[str, Any]:
    """PETSc's own factorizations take a pivot below 2e-14 for zero, as all may be in SI units."""
    prefixes = [name.removesuffix("pc_type") for name in chosen if name.endswith("pc_type")]
    names = {f"{x}{inner}pc_factor_zeropivot" for x in ("", *prefixes) for inner in _FACTORING}
    return dict.fromkeys(names - chosen, 0)


def _available(defaults: Defaults) -> Defaults:
    """Put GAMG in the place of BoomerAMG, if PETSc lacks hypre."""
    if has_package("hypre"):
        return defaults
    kept = {name: value for name, value in defaults.items() if "pc_hypre_" not in name}
    for prefix in (name.removesuffix("pc_type") for name, x in defaults.items() if x == "hypre"):
        del kept[f"{prefix}pc_type"]
        kept = {prefix + name: value for name, value in _GAMG.items()} | kept
    return kept


def _still_wanted(defaults: Defaults, chosen: set[str]) -> dict[str, Any]:
    """Drop defaults that the user overrode, and those of a solver whose type the user named."""
    void = tuple(
        name.removesuffix("pc_type" if name.endswith("pc_type") else "type")
        for name in chosen
        if name.endswith(("pc_type", "ksp_type"))
    )
    kept = {name: value for name, value in defaults.items() if not name.startswith(void)}
    kept.setdefault("ksp_type", "preonly")
    return {name: value for name, value in kept.items() if name.lower() not in chosen}
