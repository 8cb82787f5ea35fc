"""Destroying PETSc's objects at a known point, and not when Python collects them."""

from contextlib import ExitStack
from typing import Any, TypeVar

_Object = TypeVar("_Object", bound=Any)


class Scope(ExitStack):
    """Owns PETSc objects, so that all ranks destroy them together and in the same order."""

    def own(self, thing: _Object) -> _Object:
        self.callback(thing.destroy)
        return thing

    def destroy(self) -> None:
        """Destroy all objects, the latest first. The scope can then take new ones."""
        self.close()
