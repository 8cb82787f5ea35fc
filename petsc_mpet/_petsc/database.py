"""Reading PETSc's options database."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from petsc4py import PETSc


def prefix_of(thing: PETSc.Object) -> str:
    return thing.getOptionsPrefix() or ""


def under(prefix: str) -> dict[str, Any]:
    """Return the options that PETSc would find under the prefix, without marking them as used."""
    return {name: value for name, (_, value) in lookups(prefix).items()}


def lookups(prefix: str) -> dict[str, tuple[str, Any]]:
    """Return the full name and the value of each option under the prefix, by the rest of its name.

    As in PETSc, an option for `fieldsplit_` is the default for `fieldsplit_0_`.
    """
    options = {name.lower(): value for name, value in PETSc.Options().getAll().items()}
    found: dict[str, tuple[str, Any]] = {}
    for spelling in _spellings(prefix.lower()):
        for name, value in options.items():
            rest = name[len(spelling) :]
            is_for_another_number = spelling != prefix.lower() and rest[:1].isdigit()
            if name.startswith(spelling) and not is_for_another_number:
                found.setdefault(rest, (name, value))
    return found


def _spellings(prefix: str) -> Iterator[str]:
    """Yield the prefix, and then the prefix without some of its numbers, in PETSc's order."""
    yield prefix
    for number in re.finditer(r"(?<=_)\d+_", prefix):
        yield from _spellings(prefix[: number.start()] + prefix[number.end() :])


def mark_as_used(prefix: str, names: Iterable[str]) -> None:
    """Keep `-options_left` from listing them."""
    for name in names:
        PETSc.Options(prefix).hasName(name)


@contextmanager
def overriding(prefix: str, options: Mapping[str, str]) -> Iterator[None]:
    """Give these options other values for a while. They have to be in the database."""
    database, usual = PETSc.Options(prefix), under(prefix)
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            database[name] = usual[name]


@contextmanager
def supplied(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put these options in the database for a while, where it lacks them."""
    database, present = PETSc.Options(), under(prefix) if options else {}
    missing = [name for name in options if name not in present]
    try:
        for name in missing:
            database[prefix + name] = options[name]
        yield
    finally:
        for name in missing:
            del database[prefix + name]


def making_plain_matrices() -> AbstractContextManager[None]:
    """Suspend `-mat_seqaij_type`, which gives every new SeqAIJ matrix a subtype, ours too."""
    is_set = PETSc.Options().hasName(name := "mat_seqaij_type")
    return overriding("", {name: "seqaij"}) if is_set else nullcontext()
