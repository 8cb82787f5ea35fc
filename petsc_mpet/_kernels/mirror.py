"""A matrix's entries aᵢⱼ beside their mirror images aⱼᵢ. A pair with a zero does not count."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .blocks import Entries
from .library import call, require


def mirror(entries: Entries, out: NDArray) -> None:
    """Set `out` to aⱼᵢ wherever a square matrix with sorted rows stores both."""
    height, index = len(entries.starts) - 1, entries.columns.dtype.str[1:]
    require(entries.starts[-1] <= min(x.size for x in (*entries[1:], out)), "all entries")
    cursors = entries.starts[:-1].astype(np.int64)
    call(
        "mirror", f"int int {index} {index} f8 i8 f8", index == "i8", height, *entries, cursors, out
    )


class Pairs(NamedTuple):
    entries: Entries
    mirrored: NDArray
    row_labels: NDArray
    """The block of each row, or −1 to leave it out."""
    column_labels: NDArray

    def sums(self, count: int) -> NDArray:
        """Return Σ aᵢⱼ² and Σ aᵢⱼ aⱼᵢ in each of count × count blocks."""
        self._call("sum_pairs", count, *(sums := np.zeros((2, count, count))))
        return sums

    def combine(self, weights: NDArray, signs: NDArray) -> None:
        """Overwrite aⱼᵢ by its block's weights · (aᵢⱼ, aⱼᵢ); in a diagonal block, with `signs`."""
        count = len(weights)
        require(weights.shape == (count, count, 2), "two weights for each block")
        require(len(signs) == len(self.row_labels), "a sign for each row")
        self._call(
            "combine_pairs", count, *(np.ascontiguousarray(x, float) for x in (weights, signs))
        )

    def _call(self, name: str, count: int, *arrays: Any) -> None:
        entries, index = self.entries, self.entries.columns.dtype.str[1:]
        labels = [np.ascontiguousarray(x, np.int32) for x in (self.row_labels, self.column_labels)]
        height = len(entries.starts) - 1
        require(
            entries.starts[-1] <= min(x.size for x in (*entries[1:], self.mirrored)), "all entries"
        )
        require(len(labels[0]) == height, "a label for each row")
        require(entries.columns.max(initial=-1) < len(labels[1]), "a label for each column")
        require(max(x.max(initial=-1) for x in labels) < count, "labels of blocks that exist")
        signature = f"int int {index} {index} f8 f8 i4 i4 int f8 f8"
        call(
            name, signature, index == "i8", height, *entries, self.mirrored, *labels, count, *arrays
        )
