"""Who destroys PETSc's objects."""

from typing import Any, TypeVar

_Object = TypeVar("_Object")


class Scope:
    """Owns PETSc objects, so that all ranks destroy them together and in the same order."""

    def __init__(self) -> None:
        self._objects: list[Any] = []

    def own(self, thing: _Object) -> _Object:
        self._objects.append(thing)
        return thing

    def destroy(self) -> None:
        while self._objects:
            self._objects.pop().destroy()

    def __enter__(self) -> "Scope":
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()
