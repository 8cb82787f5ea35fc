"""A least-recently-used cache of set-ups on one function space.

Firedrake's `solve(a == L, w)` makes a new PC at each call, which takes its set-up from here.
"""

from collections.abc import Callable

from .._setup import Slot

# Two problems may alternate with one form, and each may have an adjoint.
_OF_ONE_KIND, _IN_ALL = 2, 4


class Shelf:
    def __init__(self) -> None:
        self._entries: list[tuple[object, Slot]] = []
        """Each slot with its kind of problem, which stands for the form and the options."""

    def take(self, kind: object, suits: Callable[[Slot], bool]) -> Slot:
        """Return a slot of this kind whose set-up `suits` the problem as it is.

        Failing that, return an empty slot, or the oldest of this kind if there is no room for more.
        """
        idle = [entry for entry in self._entries if not entry[1].is_busy]
        alike = [entry for entry in idle if entry[0] == kind]
        found = next((entry for entry in reversed(alike) if suits(entry[1])), None)
        found = found or next((entry for entry in alike if entry[1].set_up is None), None)
        if found is None and len(alike) >= _OF_ONE_KIND:
            found = alike[0]
        elif found is None and len(idle) >= _IN_ALL:
            idle[0][1].clear()
            idle[0][1].user = None
            self._entries.remove(idle[0])
        if found is not None:
            self._entries.remove(found)
        self._entries.append(found or (kind, Slot()))
        return self._entries[-1][1]
