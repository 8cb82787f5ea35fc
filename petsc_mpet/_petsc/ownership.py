"""Destroy PETSc objects at a known point of the program.

Destroying a parallel object is collective, but Python's garbage collector runs at a different time
on each rank.
"""

from contextlib import ExitStack
from typing import Any, TypeVar

_Object = TypeVar("_Object", bound=Any)


class Scope(ExitStack):
    """An owner of PETSc objects, which all ranks destroy together and in the same order.

    The objects are destroyed at the end of a `with Scope() as scope` block, or by `destroy`.
    """

    def own(self, thing: _Object) -> _Object:
        """Return `thing`, which will be destroyed with this scope."""
        self.callback(thing.destroy)
        return thing

    def destroy(self) -> None:
        """Destroy the objects in the reverse order of `own`. The scope can be used again."""
        self.close()
