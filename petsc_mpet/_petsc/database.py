"""Read PETSc's global options database, and change it for the duration of a `with` block."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from petsc4py import PETSc


def prefix_of(thing: PETSc.Object) -> str:
    return thing.getOptionsPrefix() or ""


def under(prefix: str) -> dict[str, Any]:
    """Return the value of each option that PETSc would find under `prefix`.

    The keys are the options' names without the prefix. No option is marked as used.
    """
    return {name: value for name, (_, value) in lookups(prefix).items()}


def lookups(prefix: str) -> dict[str, tuple[str, Any]]:
    """Return the full name and the value of each option that PETSc would find under `prefix`.

    The keys are the options' names without the prefix, in lower case. As in PETSc, an option with
    the prefix `fieldsplit_` is the default for the prefix `fieldsplit_0_`.
    """
    options = {name.lower(): value for name, value in PETSc.Options().getAll().items()}
    found: dict[str, tuple[str, Any]] = {}
    for spelling in _searched_prefixes(prefix.lower()):
        for name, value in options.items():
            rest = name[len(spelling) :]
            is_for_another_number = spelling != prefix.lower() and rest[:1].isdigit()
            if name.startswith(spelling) and not is_for_another_number:
                found.setdefault(rest, (name, value))
    return found


def _searched_prefixes(prefix: str) -> Iterator[str]:
    """Yield `prefix`, and then its variants with numbers left out, in PETSc's order of search."""
    yield prefix
    for number in re.finditer(r"(?<=_)\d+_", prefix):
        yield from _searched_prefixes(prefix[: number.start()] + prefix[number.end() :])


def mark_as_used(prefix: str, names: Iterable[str]) -> None:
    """Mark these options as used, so that `-options_left` does not list them."""
    for name in names:
        PETSc.Options(prefix).hasName(name)


@contextmanager
def overriding(prefix: str, options: Mapping[str, str]) -> Iterator[None]:
    """Give options other values within the `with` block. The options must already be set."""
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
    """Within the `with` block, add those of `options` that the database does not have yet."""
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
    """Turn `-mat_seqaij_type` off within the `with` block.

    That option converts every new SeqAIJ matrix to a subtype, including the matrices that this
    package creates, and some of PETSc's products and sums fail on subtypes.
    """
    is_set = PETSc.Options().hasName(name := "mat_seqaij_type")
    return overriding("", {name: "seqaij"}) if is_set else nullcontext()
