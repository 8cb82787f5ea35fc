"""The block that couples scalar fields to a vector field, such as a discrete divergence."""

import numpy as np
from numpy.typing import NDArray

from .blocks import SPARSE
from .extraction import Nest, extract, positions_of
from .library import call, require


class CouplingBSR:
    """A submatrix B, copied into block CSR format with 1 × w blocks for w components per node."""

    def __init__(
        self, matrix: Nest, rows: NDArray, columns: NDArray, factors: NDArray | None = None
    ) -> None:
        """Copy the given `rows` and `columns` of the matrix.

        `columns` has the shape (nodes, components). If `factors` is given, it has an entry for
        every row of the matrix, by which that row is multiplied.
        """
        (nodes, self._width), self.shape = columns.shape, (len(rows), columns.size)
        positions = positions_of(matrix, columns)
        self._source = rows[:, None].astype(np.int32), positions, self._width, (0, nodes), factors
        self._blocks = extract(matrix, *self._source)

    def refill(self, matrix: Nest) -> None:
        """Copy the values of another matrix, ignoring those outside B's sparsity pattern."""
        extract(matrix, *self._source, old=self._blocks)

    def multiply(self, u: NDArray) -> NDArray:
        self.add_products(np.ascontiguousarray(u, float), None, None, q := np.zeros(self.shape[0]))
        return q

    def multiply_transpose(self, p: NDArray) -> NDArray:
        self.add_products(None, np.ascontiguousarray(p, float), v := np.zeros(self.shape[1]), None)
        return v

    def add_products(
        self, u: NDArray | None, p: NDArray | None, v: NDArray | None, q: NDArray | None
    ) -> None:
        """Add Bu to q and Bᵀp to v, in one pass over B.

        To skip the first product, pass None for u and q. To skip the second, pass None for p and v.
        """
        sizes = [0 if x is None else x.size for x in (q, u, p, v)]
        for pair, first in (sizes[:2], q), (sizes[2:], v):
            require(first is None or tuple(pair) == self.shape, "vectors as long as the matrix")
        matrix = self._width, self.shape[0], *self._blocks
        call("couple", f"int int {SPARSE} f8 f8 f8 f8", *matrix, u, p, v, q)
