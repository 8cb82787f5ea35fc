"""Symmetric Gauss–Seidel by nodes of any size, for a matrix that need not be symmetric."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .blocks import Entries
from .library import call, require


class NodalSweeps:
    """For the leading block A = L + D + U of a matrix, whose arrays have to stay as they are."""

    def __init__(self, entries: Entries, sizes: NDArray) -> None:
        """Each node has so many rows, one after the other. The columns of a row are sorted."""
        self._sizes, self._nodes, self._offsets = sizes, *(_starts(x) for x in (sizes, sizes**2))
        self.size, self._index = int(self._nodes[-1]), entries.columns.dtype.str[1:]
        require(self.size < len(entries.starts) and (sizes > 0).all(), "nodes of rows that exist")
        require(entries.starts[-1] <= min(x.size for x in entries[1:]), "all entries")
        wide, nodes = self._index == "i8", (len(sizes), self._nodes, self._offsets)
        bounds, blocks = np.empty((self.size, 4), np.int64), np.zeros(self._offsets[-1])
        signature = f"int {self._index} {self._index} f8 int i8 i8 i8 f8"
        call("split_rows", signature, wide, *entries, *nodes, bounds, blocks)
        for size in np.unique(sizes):
            places = self._offsets[:-1][sizes == size, None] + np.arange(size**2)
            blocks[places] = _inverted(blocks[places].reshape(-1, size, size)).reshape(places.shape)
        self._inverses, work = blocks, np.empty(sizes.max(initial=0))
        self._arguments = wide, *entries[1:], *nodes, bounds, blocks, work

    def apply(self, b: NDArray, transpose: bool = False) -> NDArray:
        """Return (D + U)⁻¹ D (D + L)⁻¹ b."""
        require(b.size == self.size, "vectors as long as the matrix")
        x, signature = np.array(b, float), f"int {self._index} f8 int i8 i8 i8 f8 f8 f8"
        call("sweep_nodes" + "_transposed" * transpose, signature, *self._arguments, x)
        return x

    def inverted_diagonal(self) -> Any:
        """Return D⁻¹ in scipy's CSR."""
        lengths, first = (np.repeat(x, self._sizes) for x in (self._sizes, self._nodes[:-1]))
        starts = _starts(lengths)
        columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], lengths)
        return scipy.sparse.csr_matrix((self._inverses, columns, starts), (self.size, self.size))


def _starts(lengths: NDArray) -> NDArray:
    return np.append(0, np.cumsum(lengths)).astype(np.int64)


def _inverted(blocks: NDArray) -> NDArray:
    """The rows and columns of a node may have very different units."""
    roots = np.sqrt(np.abs(np.einsum("nii->ni", blocks)))
    roots[roots == 0] = 1
    units = roots[:, :, None] * roots[:, None, :]
    try:
        return np.linalg.inv(blocks / units) / units
    except np.linalg.LinAlgError:
        return np.linalg.pinv(blocks / units) / units
