"""A symmetric matrix A = L + D + Lᵀ, stored as L and D in blocks of one to three unknowns."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .library import call

_SPARSE = "i8 i4 f8"


class Entries(NamedTuple):
    """A matrix in compressed rows, with indices of 32 or 64 bits."""

    starts: NDArray
    columns: NDArray
    values: NDArray


class Triangle:
    def __init__(
        self, entries: Entries, rows: NDArray, factors: NDArray, before: NDArray | None = None
    ) -> None:
        """Take the `rows` of a square matrix, each times its factor, and the same columns.

        `rows` has one for each node and component, or −1 for an unknown that stays empty. Any
        rows `before` them are numbered first, but only their coupling to `rows` is stored.
        """
        self.nodes, self.width = nodes, width = rows.shape
        order = rows.ravel() if before is None else np.append(before, rows)
        self._first = len(order) // width - nodes
        positions = np.full(len(entries.starts), -1, np.int32)  # The last takes the rows of −1.
        positions[order] = np.arange(len(order))
        self.diagonal = np.zeros((nodes, width, width))
        index = entries.columns.dtype.str[1:]
        self.lower = self._blocks(
            ("extract", f"int int {index} {index} f8 int int i4 f8 i4 f8"),
            (width, index == "i8", *entries, nodes, self._first, rows.astype(np.int32, order="C"))
            + (np.ascontiguousarray(factors, float), positions, self.diagonal),
            shape=(nodes, self._first + nodes),
        )

    def add_product(self, x: NDArray, y: NDArray) -> None:
        """Add Ax to y."""
        sizes = self.width, self.nodes, self._first
        assert min(len(x), len(y)) >= self.width * (self._first + self.nodes)
        call(
            "multiply", f"int int int {_SPARSE} f8 f8 f8", *sizes, *self.lower, self.diagonal, x, y
        )

    def inverted_diagonal(self) -> NDArray:
        """Return the blocks of D⁻¹, in which empty unknowns stay empty."""
        inverses = self.diagonal.copy()
        call("invert", "int int f8", self.width, self.nodes, inverses)
        return inverses

    def coarsened(self, P: Any) -> Any:
        """Return (P⊗I)ᵀ A (P⊗I) in compressed rows, for a sparse P with a row for each node."""
        count = P.shape[1]
        half = self._blocks(
            ("coarsen", f"int {_SPARSE} f8 int {_SPARSE} {_SPARSE}"),
            (self.width, *self.lower, self.diagonal, count, *_entries(P.T), *_entries(P)),
            shape=(count, count),
        )
        matrix = scipy.sparse.bsr_matrix(half[::-1], shape=(count * self.width,) * 2)
        matrix.sort_indices()
        return (matrix + matrix.T).tocsr()

    def _blocks(self, kernel: tuple[str, str], inputs: tuple, shape: tuple[int, int]) -> Entries:
        """Call a kernel of blocks.c twice: to count the blocks, and to fill them."""
        name, signature = kernel[0], f"{kernel[1]} i8 i8 i4 f8"
        starts = np.empty(shape[0] + 1, np.int64)
        call(name, signature, *inputs, starts, np.full(shape[1], -1, np.int64), None, None)
        filled = np.empty(starts[-1], np.int32), np.zeros((starts[-1], self.width, self.width))
        call(name, signature, *inputs, starts, np.full(shape[1], -1, np.int64), *filled)
        return Entries(starts, *filled)


class GaussSeidel:
    """Sweeps node by node, with L rounded to single precision.

    The arithmetic is in double precision, so the sweeps are linear, and transposes of each other.
    """

    def __init__(self, matrix: Triangle) -> None:
        starts, columns, blocks = matrix.lower
        # In a definite matrix no entry is larger, so no choice of units can overflow.
        unit = np.abs(matrix.diagonal).max(initial=0) or 1.0
        single = np.divide(blocks, unit, np.empty(blocks.shape, np.float32), casting="same_kind")
        self._width = matrix.width
        self._matrix = matrix.nodes, starts, columns, single, unit, matrix.inverted_diagonal()

    def forward(self, x: NDArray, r: NDArray) -> None:
        """Set x to (D + L)⁻¹r, and r to the residual that is left."""
        self._sweep(False, x, r)

    def backward(self, x: NDArray, b: NDArray) -> None:
        """Set x to (D + Lᵀ)⁻¹(b − Lx). This overwrites b."""
        self._sweep(True, x, b)

    def _sweep(self, backward: bool, x: NDArray, r: NDArray) -> None:
        signature = "int int int i8 i4 f4 real f8 f8 f8"
        call("sweep", signature, self._width, backward, *self._matrix, x, r)


def _entries(matrix: Any) -> Entries:
    rows = matrix.tocsr()
    return Entries(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data)
