"""Finding the entries of a matrix that have become much smaller since an earlier assembly.

Each entry a is recorded in one byte, its *level* ⌊log₄(2|a|)⌋ + 128, clipped to the range 0 to 255.
A *fall* is the old level minus the new level. A *label* is the number of the field that a row or a
column belongs to. `_system/magnitudes.py` explains how the falls are used.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .blocks import Entries
from .library import call, require


def levels_of(values: NDArray) -> NDArray:
    levels = np.empty(values.size, np.uint8)
    call("levels_of", "int f8 u1", values.size, values, levels)
    return levels


def largest_ratios(old: NDArray, new: NDArray, labels: NDArray, count: int) -> NDArray:
    """Return max(old / new) and max(new / old) over the rows of each of the `count` fields.

    The result has the shape (2, count). A maximum below 1 is returned as 1.
    """
    require(len(old) == len(new) == len(labels), "a label and two values for each row")
    require(labels.max(initial=-1) < count, "labels of fields that exist")
    ratios = np.ones((2, count))
    call("largest_ratios", "int i4 int f8 f8 f8", len(labels), labels, count, old, new, ratios)
    return ratios


class LabelledPart(NamedTuple):
    """A CSR matrix with sorted column indices, and the field of each of its rows and columns."""

    entries: Entries
    row_labels: NDArray
    column_labels: NDArray
    is_square: bool
    """Whether the rows and the columns are the same unknowns."""

    def highest_levels(self, levels: NDArray, count: int) -> NDArray:
        """Return the highest level in the matrix block of each pair of the `count` fields.

        `levels` has the level of each stored entry, as `levels_of` returns it.
        """
        tops = np.zeros((count, count), np.int32)
        require(levels.size == self.entries.values.size, "a level for each entry")
        self._call("highest_levels", count, "u1 i4", levels, tops)
        return tops

    def largest_falls(
        self, old: NDArray, new: NDArray, least: int, row_floors: NDArray, block_floors: NDArray
    ) -> NDArray:
        """Return, for each pair of fields, the largest fall from the `old` to the `new` levels.

        An entry aᵢⱼ is ignored in any of these cases:

        - It has fallen by fewer than `least` levels.
        - It may have been a rounding error: its old level is at most `row_floors[i]` if i and j are
          in one field, or at most that pair of fields' entry in `block_floors` if they are not.
        - It has a *detour*: row i is still coupled to some unknown k in the field of j, by an entry
          fewer than `least` levels below the old aᵢⱼ. Within one field of a matrix that
          `is_square`, k must differ from i, and aⱼₖ must be that large too.
        """
        require(old.size == new.size == self.entries.values.size, "levels for each entry")
        require(len(row_floors) == len(self.row_labels), "a floor for each row")
        falls = np.zeros(block_floors.shape, np.int32)
        floors = (np.ascontiguousarray(x, np.int32) for x in (row_floors, block_floors))
        arguments = self.is_square, old, new, least, *floors, falls
        self._call("largest_falls", len(falls), "int u1 u1 int i4 i4 i4", *arguments)
        return falls

    def _call(self, name: str, count: int, signature: str, *arguments: Any) -> None:
        (starts, columns, values), index = self.entries, self.entries.columns.dtype.str[1:]
        labels = [np.ascontiguousarray(x, np.int32) for x in (self.row_labels, self.column_labels)]
        width, rows = (*values.shape, 1)[1], len(labels[0])
        require((len(starts) - 1) * width == rows, "a label for each row")
        require(columns.max(initial=-1) < len(labels[1]) // width, "a label for each column")
        require(max(x.max(initial=-1) for x in labels) < count, "labels of fields that exist")
        pattern = index == "i8", width, starts, columns, rows, *labels, count
        call(name, f"int int {index} {index} int i4 i4 int {signature}", *pattern, *arguments)
