"""A least-recently-used cache of set-ups on one function space.

A *set-up* is everything that a PC has built for one matrix, chiefly its inner solvers. Firedrake's
`solve(a == L, w)` makes a new PC at each call, which takes its set-up from here.
"""

from collections.abc import Callable

from .._setup import Slot

# A program may alternate between two problems that have the same form, and each of the two may have
# an adjoint. So a shelf keeps two set-ups of one kind, and four in all.
_MAX_PER_KIND, _MAX_SLOTS = 2, 4


class Shelf:
    """The slots of one function space. Each `Slot` holds one set-up.

    A slot's *kind* identifies the form and the options that it was built for. Problems of one kind
    differ only in the values of their coefficients.
    """

    def __init__(self) -> None:
        self._entries: list[tuple[object, Slot]] = []
        """Pairs (kind, slot), from the least recently used to the most recently used."""

    def take(self, kind: object, is_reusable: Callable[[Slot], bool]) -> Slot:
        """Return a slot for a problem of this kind, and mark it as the most recently used.

        The first choice is a slot whose solvers need no rebuild for the problem, which
        `is_reusable` tests. The second is a slot of this kind that has no set-up. Failing those, if
        this kind already has `_MAX_PER_KIND` slots, the least recently used of them is returned, to
        be rebuilt. Otherwise a slot is added, and if the shelf has `_MAX_SLOTS`, its least recently
        used slot is destroyed to make room. Slots that are in the middle of a solve are neither
        returned nor counted.
        """
        idle = [entry for entry in self._entries if not entry[1].is_busy]
        same_kind = [entry for entry in idle if entry[0] == kind]
        found = next((entry for entry in reversed(same_kind) if is_reusable(entry[1])), None)
        found = found or next((entry for entry in same_kind if entry[1].set_up is None), None)
        if found is None and len(same_kind) >= _MAX_PER_KIND:
            found = same_kind[0]
        elif found is None and len(idle) >= _MAX_SLOTS:
            idle[0][1].clear()
            idle[0][1].pc_id = None
            self._entries.remove(idle[0])
        if found is not None:
            self._entries.remove(found)
        self._entries.append(found or (kind, Slot()))
        return self._entries[-1][1]
