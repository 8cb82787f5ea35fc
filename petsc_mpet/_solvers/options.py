"""The PETSc options of the inner KSPs: our defaults, and the user's options that override them.

An inner KSP's options prefix is the outer PC's prefix, then `mpet_`, then the solver's *name*, such
as `displacement_`. Our defaults are put into PETSc's options database only while that KSP is set
up.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .._petsc import has_package, supplied

Defaults = Mapping[str, Any]
"""PETSc options for one solver, without its prefix."""

# What replaces BoomerAMG in a PETSc without hypre.
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
}

# The sub-prefixes under which PETSc's preconditioners may contain a factorization.
_FACTOR_PREFIXES = "", "sub_", "redundant_", "mg_coarse_", "mg_coarse_sub_", "mg_coarse_redundant_"


def boomeramg(prefix: str = "", **settings: Any) -> dict[str, Any]:
    """Return the options for a symmetric BoomerAMG cycle whose cost per unknown stays low in 3D.

    `settings` add to or replace the `pc_hypre_boomeramg_` options. All names start with `prefix`.
    """
    tuned = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True} | settings
    options = {f"{prefix}pc_hypre_boomeramg_{name}": value for name, value in tuned.items()}
    return {f"{prefix}ksp_type": "preonly", f"{prefix}pc_type": "hypre"} | options


@dataclass(frozen=True)
class InnerOptions:
    """The options that the user has set for the inner solvers."""

    prefix: str
    """The PC's prefix, followed by `mpet_`."""
    given: Mapping[str, Any]
    """The user's options, by their names without `prefix`."""

    def value(self, option: str) -> str | None:
        return self.given.get(option)

    def tune_pc(self, name: str) -> bool:
        """Return whether the user has set any `pc_` option of the solver with this name."""
        return any(option.startswith(f"{name}pc_") for option in self.given)

    def of_solver(self, name: str, shared: str | None = None) -> dict[str, Any]:
        """Return the user's options for one solver, without their prefix.

        PETSc also looks an option up without the number in its prefix, so a solver such as
        `network_0_` gets the options under the `shared` name `network_` too.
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
        """Put the defaults that the user has not overridden into the database, for the body."""
        chosen = set(self.of_solver(name, shared))
        inserted = _not_overridden(
            _with_available_amg(defaults), chosen
        ) | _without_absolute_pivots(chosen)
        with supplied(self.prefix + name, inserted):
            yield


def _without_absolute_pivots(chosen: set[str]) -> dict[str, Any]:
    """Return options that set `pc_factor_zeropivot` to 0 wherever the user has not set it.

    PETSc's own factorizations treat a pivot below 2e-14 as zero, and in SI units every pivot may be
    that small.
    """
    prefixes = [name.removesuffix("pc_type") for name in chosen if name.endswith("pc_type")]
    names = {
        f"{x}{inner}pc_factor_zeropivot" for x in ("", *prefixes) for inner in _FACTOR_PREFIXES
    }
    return dict.fromkeys(names - chosen, 0)


def _with_available_amg(defaults: Defaults) -> Defaults:
    """Return the defaults with GAMG in place of BoomerAMG, if PETSc was built without hypre."""
    if has_package("hypre"):
        return defaults
    kept = {name: value for name, value in defaults.items() if "pc_hypre_" not in name}
    for prefix in (name.removesuffix("pc_type") for name, x in defaults.items() if x == "hypre"):
        del kept[f"{prefix}pc_type"]
        kept = {prefix + name: value for name, value in _GAMG.items()} | kept
    return kept


def _not_overridden(defaults: Defaults, chosen: set[str]) -> dict[str, Any]:
    """Return the defaults that still apply, given the names of the user's options.

    A user's `pc_type` cancels all defaults of that solver, and a `ksp_type` its `ksp_` defaults.
    """
    replaced_prefixes = tuple(
        name.removesuffix("pc_type" if name.endswith("pc_type") else "type")
        for name in chosen
        if name.endswith(("pc_type", "ksp_type"))
    )
    kept = {
        name: value for name, value in defaults.items() if not name.startswith(replaced_prefixes)
    }
    kept.setdefault("ksp_type", "preonly")
    return {name: value for name, value in kept.items() if name.lower() not in chosen}
