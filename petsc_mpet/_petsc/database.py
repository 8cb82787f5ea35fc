"""Reading PETSc's options database."""

from typing import Any

from petsc4py import PETSc


def under(prefix: str) -> dict[str, Any]:
    """Return the options that begin with the prefix, less the prefix, without using them."""
    options = {name.lower(): value for name, value in PETSc.Options().getAll().items()}
    return {
        name[len(prefix) :]: x for name, x in options.items() if name.startswith(prefix.lower())
    }
