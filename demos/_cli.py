"""The command line of the demos, and printing from the first MPI rank only.

A demo takes its own flags, such as `-n 8`, together with PETSc's options, such as `-ksp_monitor`.
Both kinds can also come from `-options_file FILE` or the environment variable PETSC_OPTIONS.

Import this module before Firedrake or petsc4py.PETSc. PETSc reads `-options_file` as it starts and
rejects a byte-order mark, so the import replaces that file in `sys.argv` by a copy without one.
"""

import argparse
import atexit
import re
import sys
from difflib import get_close_matches
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any, NoReturn

from mpi4py import MPI

import petsc_mpet

FIRST_RANK = MPI.COMM_WORLD.rank == 0

# The options that are left to PETSc and petsc_mpet. Any other flag must be one of the demo's own.
_PETSC_OPTION = re.compile(
    r"-(ksp|pc|snes|mat|pmat|vec|dm|mpet|fieldsplit|sub|mg|log|options|malloc|memory|on_error|draw"
    r"|viewer|petscpartitioner|petsc|sf|use|no|start|stop|check|objects|error|mpi|pyop2)_\w+"
    r"|-(info|citations|version|history|fp_trap)"
)
_COMMON_PETSC_OPTIONS = "-ksp_monitor", "-ksp_view", "-ksp_rtol", "-log_view", "-options_file"


def _petsc() -> Any:
    from petsc4py import PETSc  # Imported late, so that the demo starts PETSc with `sys.argv`.

    return PETSc


def say(*words: object) -> None:
    """Print on the first rank only."""
    if FIRST_RANK:
        print(*words, flush=True)


def refuse(message: str) -> NoReturn:
    """Exit with an error message, which the first rank prints. All ranks must call this."""
    _petsc().Options()["options_left"] = False  # Suppress PETSc's warning about unused options.
    sys.exit(message if FIRST_RANK else 1)


def read_file(flag: str, path: Path) -> bytes:
    """Read the file that `flag` names on the first rank, and return its content on all ranks."""
    content: bytes | OSError
    try:
        content = path.read_bytes() if FIRST_RANK else b""
    except OSError as error:
        content = error
    content = MPI.COMM_WORLD.bcast(content)
    if isinstance(content, OSError):
        refuse(f"{flag} {path}: {content.strerror}.")
    return content


def decode(content: bytes, flag: str, path: Path) -> str:
    """Decode UTF-8 and drop any byte-order mark. `flag` and `path` are for the error message."""
    problem = f"{flag} {path}: the file is not UTF-8 text. Save it with the encoding UTF-8."
    try:
        text = content.decode(encoding="utf-8-sig")
    except UnicodeDecodeError:
        refuse(problem)
    if "\0" in text:  # PETSc would silently ignore the rest of the line.
        refuse(problem)
    return text


def _utf8_copy(options_file: Path) -> Path:
    """Return a temporary copy of an options file, without a byte-order mark."""
    text = decode(read_file("-options_file", options_file), "-options_file", options_file)
    folder = TemporaryDirectory()
    atexit.register(folder.cleanup)
    copy = Path(folder.name, options_file.name)
    copy.write_text("\n".join(text.splitlines()), encoding="utf-8")
    return copy


def _abort_all_ranks(*exception: Any) -> None:
    sys.__excepthook__(*exception)
    MPI.COMM_WORLD.Abort(1)


# An error on one rank, such as PETSc's for a malformed options file, must not leave the others
# waiting for that rank.
if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _abort_all_ranks

for position, word in enumerate(sys.argv[:-1]):
    if word == "-options_file":
        sys.argv[position + 1] = str(_utf8_copy(Path(sys.argv[position + 1])))


class _Parser(argparse.ArgumentParser):
    """An argument parser that prints its errors once, and not on every rank."""

    def error(self, message: str) -> NoReturn:
        refuse(f"{message}; --help lists the options.")


def read_settings(
    description: str | None, writes: bool = True, **flags: tuple[Any, str]
) -> SimpleNamespace:
    """Return the values of a demo's own flags, or print the help and exit if `--help` is given.

    Each keyword `name=(default, help)` defines the flag `-name`, whose value has the type of the
    default. For a tuple, the value is a list separated by commas. If `writes` is true, the demo
    also gets the flag `-output`, and that folder is created.
    """
    if writes:
        flags["output"] = ("output", "folder for the output files")
    parser = _parser(description, flags)
    # argparse would take a number such as -1e-3 for a flag, unless the word contains a space.
    arguments, unknown = parser.parse_known_args(
        [re.sub(r"^-[\d.]", r" \g<0>", x) for x in sys.argv[1:]]
    )
    options = _petsc().Options()
    if arguments.help:
        say(parser.format_help())
        options["options_left"] = False
        sys.exit()
    if unknown:
        refuse(_unknown_argument_message(unknown[0], [f"-{name}" for name in flags]))

    # PETSc's database has the values from options files and PETSC_OPTIONS. The command line
    # overrides them.
    values = {}
    for name, (default, _) in flags.items():
        given = getattr(arguments, name)
        if len(given) > 1:
            refuse(f"-{name} is given twice.")
        if given:
            options[name] = given[0].strip()
        values[name] = _take_option(name, default) if name in options else default
    # PETSc has also stored spellings such as `--n` and `-n=8`, and would report them as unused.
    for word in sys.argv[1:]:
        if word.startswith("-") and not _PETSC_OPTION.fullmatch(word):
            options.delValue(word)

    if writes:
        values["output"] = Path(values["output"])
        values["output"].mkdir(parents=True, exist_ok=True)
    return SimpleNamespace(**values)


def _parser(description: str | None, flags: dict[str, tuple[Any, str]]) -> _Parser:
    """Return a parser that collects the text of each flag, and accepts PETSc's options unread."""
    parser = _Parser(
        usage="%(prog)s [options] [PETSc's options]",
        description=description,
        epilog=f"PETSc's options apply too, such as {', '.join(_COMMON_PETSC_OPTIONS)}.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument("-h", "-help", "--help", action="store_true", help="print this help")
    for name, (default, meaning) in flags.items():
        keywords: dict[str, Any] = {"dest": name, "action": "append", "default": []}
        if isinstance(default, bool):
            keywords |= {"nargs": "?", "const": "true", "metavar": "true|false"}
        shown = f" (default: {_as_typed(default)})" if default != "" else ""
        parser.add_argument(f"-{name}", f"--{name}", help=meaning + shown, **keywords)
    for option in set(filter(_PETSC_OPTION.fullmatch, sys.argv[1:])):
        parser.add_argument(option, nargs="?", help=argparse.SUPPRESS)
    return parser


def _unknown_argument_message(word: str, flags: list[str]) -> str:
    if not word.startswith("-"):
        return (
            f"The argument {word} does not belong to any flag. A flag takes one value, so write "
            "a list with commas and no spaces, as in 2,3."
        )
    nearest = get_close_matches(word.lower(), [*flags, *_COMMON_PETSC_OPTIONS], n=1)
    suggestion = f" Did you mean {nearest[0]}?" if nearest else ""
    return f"{word} is not an option; --help lists the options.{suggestion}"


def _take_option(name: str, default: Any) -> Any:
    """Remove an option from PETSc's database, and return its value in the type of `default`."""
    options = _petsc().Options()
    text = options.getString(name)
    try:
        if isinstance(default, bool):
            return options.getBool(name)
        if not text:
            refuse(f"-{name} needs a value.")
        if isinstance(default, tuple):
            return tuple(map(type(default[0]), text.strip(",").split(",")))
        return type(default)(text)
    except (ValueError, _petsc().Error):
        refuse(f"-{name} {text}: expected a value like {_as_typed(default)}.")
    finally:
        options.delValue(name)


def _as_typed(value: Any) -> str:
    """Return a value as it is written on the command line."""
    if isinstance(value, bool):
        return str(value).lower()
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)


def recommended(method: str = "python") -> dict[str, Any]:
    """Return `petsc_mpet.solver_parameters()` for the Krylov method that the demo will use.

    That method is `-ksp_type` if the user gives it, and otherwise `method`, where "python" means
    MPETKSP. Options that do not apply to the method are left out, so that PETSc does not report
    them as unused. `pc_mpet_type` is left out so that the PC chooses a type to suit the method.
    """
    options = petsc_mpet.solver_parameters() | {"ksp_type": method}
    del options["pc_mpet_type"]
    method = _petsc().Options().getString("ksp_type", method)
    if method != "python":
        del options["ksp_python_type"]
    if method not in ("python", "gmres"):
        del options["ksp_gmres_restart"]
    return options


def recommended_with_nest() -> dict[str, Any]:
    """Return `recommended()` with a nest matrix, unless the user gives `-pc_type`.

    Firedrake allocates a nest matrix much faster than a single AIJ matrix, but other
    preconditioners, such as LU, may need the AIJ matrix.
    """
    return recommended() | ({} if "pc_type" in _petsc().Options() else {"mat_type": "nest"})
