"""Pairing each entry aᵢⱼ of a sparse matrix with its *mirror image*, the transposed entry aⱼᵢ.

The pairs are used to measure how far a matrix is from symmetric, and to symmetrize it. A pair in
which either entry is zero is ignored.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .blocks import Entries
from .library import call, require


def mirror(entries: Entries, out: NDArray) -> None:
    """Write aⱼᵢ to `out` at the index of aᵢⱼ, wherever the matrix stores both entries.

    The matrix must be square, with sorted column indices. The rest of `out` is left unchanged.
    """
    height, index = len(entries.starts) - 1, entries.columns.dtype.str[1:]
    stored = min(x.size for x in (*entries[1:], out))
    require(entries.starts[-1] <= stored, "a column, a value and a mirror image for each entry")
    cursors = entries.starts[:-1].astype(np.int64)
    call(
        "mirror", f"int int {index} {index} f8 i8 f8", index == "i8", height, *entries, cursors, out
    )


class Pairs(NamedTuple):
    """A CSR matrix's entries aᵢⱼ and their mirror images aⱼᵢ, divided into blocks by field."""

    entries: Entries
    mirrored: NDArray
    """The value aⱼᵢ for each stored aᵢⱼ, in the order of `entries.values`."""
    row_labels: NDArray
    """The field of each row, or −1 to ignore the row. `column_labels` is the same for columns."""
    column_labels: NDArray

    def sums(self, count: int) -> NDArray:
        """Return three tables of sums, over the block of each pair of the `count` fields.

        The first two are Σ aᵢⱼ² and Σ aᵢⱼ aⱼᵢ without the ignored pairs. The third is Σ aᵢⱼ² over
        all entries.
        """
        self._call("sum_pairs", count, sums := np.zeros((3, count, count)))
        return sums

    def combine(self, weights: NDArray, signs: NDArray) -> None:
        """Overwrite each aⱼᵢ in `mirrored` by v aᵢⱼ + w aⱼᵢ, or by zero if the pair is ignored.

        (v, w) is `weights[f, g]`, where f is the field of row i and g is that of column j. If f
        equals g, the result is also multiplied by `signs[i]`.
        """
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
        stored = min(x.size for x in (*entries[1:], self.mirrored))
        require(entries.starts[-1] <= stored, "a column, a value and a mirror image for each entry")
        require(len(labels[0]) == height, "a label for each row")
        require(entries.columns.max(initial=-1) < len(labels[1]), "a label for each column")
        require(max(x.max(initial=-1) for x in labels) < count, "labels of fields that exist")
        signature = f"int int {index} {index} f8 f8 i4 i4 int" + " f8" * len(arrays)
        call(
            name, signature, index == "i8", height, *entries, self.mirrored, *labels, count, *arrays
        )
