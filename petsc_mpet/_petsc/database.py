"""Reading PETSc's options database."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


def prefix_of(thing: PETSc.Object) -> str:
    return thing.getOptionsPrefix() or ""


def under(prefix: str) -> dict[str, Any]:
    """Return the options that begin with the prefix, less the prefix, without using them."""
    options = {name.lower(): value for name, value in PETSc.Options().getAll().items()}
    return {
        name[len(prefix) :]: x for name, x in options.items() if name.startswith(prefix.lower())
    }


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
