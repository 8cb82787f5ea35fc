"""What the demos share: their own options beside PETSc's, and printing from one rank."""

import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from firedrake.petsc import PETSc

import petsc_mpet

FIRST_RANK = PETSc.COMM_WORLD.rank == 0


def say(*words: object) -> None:
    if FIRST_RANK:
        print(*words, flush=True)


def read_settings(about: str | None, **offered: tuple[Any, str]) -> SimpleNamespace:
    """Return `-name value` for each name=(default, meaning); or print the help and exit."""
    offered["output"] = ("output", "folder for the files")
    if {"-h", "-help", "--help"} & set(sys.argv):
        say(about)
        for name, (default, meaning) in offered.items():
            shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
            say(f"  -{name:16}{meaning} [{shown}]")
        say("\nPETSc's options apply too: -ksp_monitor, -ksp_view, -log_view, -pc_mpet_type, ...")
        PETSc.Options().hasName("--help")  # Or PETSc would report it as unused.
        sys.exit()

    settings = SimpleNamespace(**{name: _read(name, x) for name, (x, _) in offered.items()})
    settings.output = Path(settings.output)
    settings.output.mkdir(parents=True, exist_ok=True)
    return settings


def _read(name: str, default: Any) -> Any:
    database = PETSc.Options()
    if isinstance(default, bool):
        return database.getBool(name, default)
    if name not in database:
        return default
    text = database.getString(name)
    try:
        if isinstance(default, tuple):
            return tuple(map(type(default[0]), text.strip(",").split(",")))
        return type(default)(text)
    except ValueError:
        sys.exit(f"-{name} {text}: expected a value like {default}")


def recommended(method: str = "gmres") -> dict[str, Any]:
    """Return the recommended options, less those that would clash with another `-ksp_type`."""
    options = petsc_mpet.solver_parameters() | {"ksp_type": method}
    del options["pc_mpet_type"]
    if PETSc.Options().getString("ksp_type", method) != "gmres":
        del options["ksp_gmres_restart"]
    return options
