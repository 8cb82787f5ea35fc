"""A matrix L + D + U that need not be symmetric, where D has a block of any size for each node."""

from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from .blocks import SPARSE, Entries
from .extraction import Nest, extract, positions_of
from .library import call, require

# Rounding in the assembly leaves rows less skew than this, as a fraction of their terms.
_SYMMETRIC = 1e-10


class NodalBSR:
    _factors: NDArray | None = None
    """Those that make it symmetric, if U is not kept."""

    def __init__(self, matrix: Nest, rows: NDArray, sizes: NDArray) -> None:
        """Take the `rows` of a square matrix and the same columns, in blocks of one to three.

        A row of −1 stays empty. Each node has so many of the blocks, one after the other.
        """
        (count, self._width), self.size = rows.shape, rows.size
        require(sizes.sum() == count and (sizes > 0).all(), "nodes that share out the blocks")
        nodes, self._sizes = _starts(sizes), self._width * sizes
        bounds: list[ArrayLike] = [0, nodes[:-1].repeat(sizes), nodes[1:].repeat(sizes), count]
        positions = positions_of(matrix, rows)
        self._parts = [
            extract(matrix, rows, positions, self._width, pair) for pair in pairwise(bounds)
        ]
        """L, D and U."""

        offsets, self._largest = _starts(self._sizes**2), self._sizes.max(initial=0)
        D = self._in_rows(self._parts[1][::-1], scipy.sparse.bsr_matrix).tocsr()
        self._inverses = np.empty(offsets[-1])
        for size in np.unique(self._sizes):
            own = self._width * nodes[:-1][self._sizes == size, None] + np.arange(size)
            blocks = np.asarray(D[own.repeat(size, 1).ravel(), np.tile(own, size).ravel()])
            places = offsets[:-1][self._sizes == size, None] + np.arange(size**2)
            self._inverses[places.ravel()] = _inverted(blocks.reshape(-1, size, size)).ravel()
        self._nodes = len(sizes), nodes, offsets, self._inverses

    def drop_upper_triangle(self, factors: NDArray) -> None:
        """Free U if these factors on the rows make the matrix symmetric."""
        probe = np.random.default_rng(0).uniform(1, 2, self.size) / np.sqrt(np.abs(factors))
        image, mirrored = factors * self.multiply(probe), self.multiply(factors * probe, True)
        terms = np.abs(image) + np.abs(factors * self._product(self._parts[1], probe, False))
        if (np.abs(image - mirrored) <= _SYMMETRIC * terms).all():
            self._factors = factors
            del self._parts[2]

    def sweep(self, b: NDArray, transpose: bool = False) -> NDArray:
        """Return (D + U)⁻¹ D (D + L)⁻¹ b, which is one step of symmetric Gauss–Seidel."""
        require(b.size == self.size, "vectors as long as the matrix")
        (L, D, *U), factors = self._parts, self._factors
        if factors is None:
            first, second = (*U, L) if transpose else (L, *U)
            x = self._half_sweep(first, False, transpose, np.array(b, float))
            return self._half_sweep(second, True, transpose, x)
        x = self._half_sweep(L, False, False, b / (factors if transpose else 1.0))
        x = self._half_sweep(L, True, True, self._product(D, factors * x, True))
        return x if transpose else x / factors

    def multiply(self, x: NDArray, transpose: bool = False) -> NDArray:
        require(x.size == self.size, "vectors as long as the matrix")
        if (factors := self._factors) is None:
            return reduce(add, (self._product(part, x, transpose) for part in self._parts))
        if transpose:
            return factors * self.multiply(x / factors)
        L, D = self._parts
        upper = self._product(L, factors * x, True) / factors
        return self._product(L, x, False) + self._product(D, x, False) + upper

    def _half_sweep(self, part: Entries, backward: bool, transpose: bool, x: NDArray) -> NDArray:
        signature, work = f"int int int {SPARSE} int i8 i8 f8 f8 f8", np.empty(self._largest)
        call(
            "half_sweep", signature, self._width, backward, transpose, *part, *self._nodes, work, x
        )
        return x

    def _product(self, part: Entries, x: NDArray, transpose: bool) -> NDArray:
        matrix, y = (self._width, transpose, *part, len(part.starts) - 1), np.zeros(self.size)
        call("subtract_product", f"int int {SPARSE} int f8 f8", *matrix, -np.asarray(x, float), y)
        return y

    def inverted_diagonal(self) -> Any:
        """Return D⁻¹ in scipy's CSR."""
        lengths, first = (
            np.repeat(x, self._sizes) for x in (self._sizes, _starts(self._sizes)[:-1])
        )
        starts = _starts(lengths)
        columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], lengths)
        return self._in_rows((self._inverses, columns, starts), scipy.sparse.csr_matrix)

    def _in_rows(self, arrays: tuple, kind: Any) -> Any:
        return kind(arrays, shape=(self.size, self.size))


def _starts(lengths: NDArray) -> NDArray:
    return np.append(0, np.cumsum(lengths)).astype(np.int64)


def _inverted(blocks: NDArray) -> NDArray:
    """A node's rows and columns may have very different units. Empty ones stay empty."""
    entries = np.einsum("nii->ni", blocks)
    roots, used = np.sqrt(np.abs(entries)), entries != 0
    entries[~used] = roots[~used] = 1
    units, kept = (x[:, :, None] * x[:, None, :] for x in (roots, used))
    try:
        return np.linalg.inv(blocks / units) / units * kept
    except np.linalg.LinAlgError:
        return np.linalg.pinv(blocks / units) / units * kept
