"""The set-ups that wait on a function space for the next solver that is made for one solve."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._preconditioner import Preconditioner

# Two problems may alternate with one form, and each may have an adjoint.
_OF_ONE_KIND, _IN_ALL = 2, 4


@dataclass(eq=False)
class _Entry:
    kind: object
    set_up: Preconditioner
    holder: "weakref.ref[Any]"
    """The context that has it. This has to `_let_go` before another takes it."""


class Shelf:
    """The latest comes last."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    def take(
        self, kind: object, holder: Any, suits: Callable[[Preconditioner], bool]
    ) -> Preconditioner | None:
        """Return one that `suits` as it is, or else the oldest if there is no room for another."""
        alike = [x for x in self._entries if x.kind == kind and not _is_at_work(x)]
        found = next((x for x in alike[::-1] if suits(self._handed_to(holder, x))), None)
        if found is None and len(alike) < _OF_ONE_KIND:
            return None
        found = found or alike[0]
        self._entries.remove(found)
        self._entries.append(found)
        return found.set_up

    def add(self, kind: object, holder: Any, set_up: Preconditioner) -> None:
        idle = [x for x in self._entries if not _is_at_work(x)]
        if len(idle) >= _IN_ALL:
            self._handed_to(holder, idle[0]).destroy()
            self._entries.remove(idle[0])
        self._entries.append(_Entry(kind, set_up, weakref.ref(holder)))

    def discard(self, set_up: Preconditioner) -> None:
        self._entries = [x for x in self._entries if x.set_up is not set_up]

    def _handed_to(self, holder: Any, entry: _Entry) -> Preconditioner:
        if (last := entry.holder()) is not None:
            last._let_go(entry.set_up)
        entry.holder = weakref.ref(holder)
        return entry.set_up


def _is_at_work(entry: _Entry) -> bool:
    holder = entry.holder()
    return holder is not None and bool(holder._solving)
