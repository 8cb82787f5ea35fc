"""A matrix with scalar rows, whose columns go node by node, as the divergence's do."""

import numpy as np
from numpy.typing import NDArray

from .blocks import SPARSE
from .extraction import Nest, extract, positions_of
from .library import call, require


class CouplingBSR:
    def __init__(
        self, matrix: Nest, rows: NDArray, columns: NDArray, factors: NDArray | None = None
    ) -> None:
        """Take some `rows`, each times its factor, and `columns` for each node and component."""
        (nodes, self._width), self.shape = columns.shape, (len(rows), columns.size)
        positions = positions_of(matrix, columns)
        self._source = rows[:, None].astype(np.int32), positions, self._width, (0, nodes), factors
        self._blocks = extract(matrix, *self._source)

    def refill(self, matrix: Nest) -> None:
        """Take the values of another matrix. Those outside the present pattern are left out."""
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
        """Add Bu to q and Bᵀp to v, in one pass. Either pair may be None."""
        sizes = [0 if x is None else x.size for x in (q, u, p, v)]
        for pair, first in (sizes[:2], q), (sizes[2:], v):
            require(first is None or tuple(pair) == self.shape, "vectors as long as the matrix")
        matrix = self._width, self.shape[0], *self._blocks
        call("couple", f"int int {SPARSE} f8 f8 f8 f8", *matrix, u, p, v, q)
