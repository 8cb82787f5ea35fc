"""What the demos share: their own options beside PETSc's, and printing from one rank.

It is imported first, so as to tidy any options file before PETSc starts and reads that.
"""

import re
import sys
from difflib import get_close_matches
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn

from _text import plain
from mpi4py import MPI

import petsc_mpet

for place, word in enumerate(sys.argv[:-1], start=1):
    if word.lower() == "-options_file":
        if not Path(sys.argv[place]).is_file():
            sys.exit(f"-options_file {sys.argv[place]}: there is no such file.")
        sys.argv[place] = str(plain(Path(sys.argv[place])))

FIRST_RANK = MPI.COMM_WORLD.rank == 0

# How the options of PETSc and of the PC begin.
_PETSC = re.compile(
    r"(ksp|pc|snes|mat|pmat|vec|dm|mpet|fieldsplit|sub|mg|log|options|malloc|memory|on_error|draw"
    r"|viewer|petscpartitioner|petsc|sf|use|no|start|stop|check|objects|error|mpi|pyop2)_\w+"
    r"|info|citations|version|history|fp_trap"
)
_TRUTH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


def _database() -> Any:
    from petsc4py import PETSc  # Not before the demo has started it.

    return PETSc.Options()


def say(*words: object) -> None:
    if FIRST_RANK:
        print(*words, flush=True)


def refuse(message: str) -> NoReturn:
    """End the program on all ranks, with one line from the first."""
    _forget(sys.argv[1:])
    sys.exit(message if FIRST_RANK else 1)


def read_settings(
    about: str | None, writes: bool = True, **offered: tuple[Any, str]
) -> SimpleNamespace:
    """Return `-name value` for each name=(default, meaning); or print the help and exit."""
    if writes:
        offered["output"] = ("output", "folder for the files")
    if {"-h", "-help", "--help"} & set(sys.argv):
        say(about)
        for name, (default, meaning) in offered.items():
            say(f"  -{name:16}{meaning} [{_shown(default)}]")
        say("\nPETSc's options apply too: -ksp_monitor, -ksp_view, -log_view, -pc_mpet_type, ...")
        _forget(sys.argv[1:])
        sys.exit()

    values = {name: default for name, (default, _) in offered.items()}
    given: set[str] = set()
    for flag, words in _flags(sys.argv[1:]):
        name, equals, attached = flag.lstrip("-").partition("=")
        name, words = name.replace("-", "_").lower(), [attached] * len(equals) + words
        if name not in offered and not _PETSC.fullmatch(name):
            known = [*offered, "ksp_monitor", "ksp_view", "ksp_rtol", "ksp_type", "log_view"]
            guess = "".join(f" Did you mean -{x}?" for x in get_close_matches(name, known, n=1))
            refuse(f"{flag} is not an option; --help lists them.{guess}")
        if len(words) > 1:
            refuse(f"{flag} {words[0]}: the word {words[1]} is stray. Join a list by commas alone.")
        if name in given:
            refuse(f"-{name} is given twice.")
        if name in offered:
            given.add(name)
            values[name] = _value(name, words, values[name])
            _forget([flag])
        elif flag != f"-{name}":
            _forget([flag])
            _database()[name] = words[0] if words else None
    _read_other_sources(values, given)
    if writes:
        values["output"] = Path(values["output"])
        values["output"].mkdir(parents=True, exist_ok=True)
    return SimpleNamespace(**values)


def _flags(arguments: list[str]) -> list[tuple[str, list[str]]]:
    """Return each flag with the words that follow it."""
    found: list[tuple[str, list[str]]] = []
    for word in arguments:
        if re.match(r"--?[A-Za-z]", word):
            found.append((word, []))
        elif found:
            found[-1][1].append(word)
        else:
            refuse(f"The word {word} is stray: each value follows a flag, as --help shows.")
    return found


def _read_other_sources(values: dict[str, Any], given: set[str]) -> None:
    """Take what an options file or PETSC_OPTIONS has, where the command line is silent."""
    options = {name.lower(): text for name, text in _database().getAll().items()}
    for name in values.keys() - given:
        if name in _database():
            text = options[name]
            values[name] = _value(name, [text] if text else [], values[name])


def _value(name: str, words: list[str], default: Any) -> Any:
    text = words[0] if words else ""
    try:
        if isinstance(default, bool):
            return _TRUTH[text.lower() or "true"]
        if not text:
            raise ValueError
        if isinstance(default, tuple):
            return tuple(map(type(default[0]), text.strip(",").split(",")))
        return type(default)(text)
    except (KeyError, ValueError):
        refuse(f"-{name} {text}: expected a value" + f" like {_shown(default)}" * (default != ""))


def _shown(default: Any) -> str:
    return ",".join(map(str, default)) if isinstance(default, tuple) else str(default)


def _forget(flags: list[str]) -> None:
    """Keep PETSc from reporting these as unused."""
    for flag in flags:
        if re.match(r"--?[A-Za-z]", flag):
            _database().delValue(flag)


def recommended(method: str = "python") -> dict[str, Any]:
    """Return the recommended options, less those that would clash with another `-ksp_type`."""
    options = petsc_mpet.solver_parameters() | {"ksp_type": method}
    del options["pc_mpet_type"]
    method = _database().getString("ksp_type", method)
    if method != "python":
        del options["ksp_python_type"]
    if method not in ("python", "gmres"):
        del options["ksp_gmres_restart"]
    return options


def recommended_with_nest() -> dict[str, Any]:
    """Firedrake lays out a nest much sooner than one matrix, which another `-pc_type` may need."""
    return recommended() | ({} if "pc_type" in _database() else {"mat_type": "nest"})
