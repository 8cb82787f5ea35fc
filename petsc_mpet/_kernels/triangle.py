"""A symmetric matrix A = L + D + Lᵀ, stored as L and D in blocks of one to three unknowns."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .blocks import SPARSE, galerkin_product, in_single_precision
from .extraction import Nest, extract, positions_of
from .library import call, require


class SymmetricBSR:
    def __init__(self, matrix: Nest, rows: NDArray, factors: NDArray) -> None:
        """Take the `rows` of a square matrix, each times its factor, and the same columns.

        `rows` has one for each node and component, or −1 for an unknown that stays empty.
        """
        self.nodes, self.width = nodes, width = rows.shape
        self.diagonal = np.empty((nodes, width, width))
        bounds = 0, np.arange(1, nodes + 1, dtype=np.int32)
        self._source = rows.astype(np.int32), positions_of(matrix, rows), width, bounds, factors
        self.lower = extract(matrix, *self._source, self.diagonal)

    def refill(self, matrix: Nest) -> None:
        """Take the values of another matrix. Those outside the present pattern are left out."""
        extract(matrix, *self._source, self.diagonal, self.lower)

    def add_product(self, x: NDArray, y: NDArray) -> None:
        """Add Ax to y."""
        sizes = self.width, self.nodes
        require(x.size == y.size == self.width * self.nodes, "vectors as long as the matrix")
        call("multiply", f"int int {SPARSE} f8 f8 f8", *sizes, *self.lower, self.diagonal, x, y)

    def inverted_diagonal(self, shift: NDArray | None = None) -> NDArray:
        """Return the blocks of (D + diag shift)⁻¹, in which empty unknowns stay empty."""
        inverses = self.diagonal.copy()
        if shift is not None:
            np.einsum("nii->ni", inverses)[:] += shift.reshape(-1, self.width)
        call("invert", "int int f8", self.width, self.nodes, inverses)
        return inverses

    def coarsened(self, P: Any) -> Any:
        """Return (P⊗I)ᵀ A (P⊗I) in compressed rows, for a sparse P with a row for each node."""
        return galerkin_product(self.lower, self.diagonal, P)


class GaussSeidel:
    """Sweeps node by node, with L rounded to single precision.

    The arithmetic is in double precision, so the sweeps are linear, and transposes of each other.
    """

    def __init__(self, matrix: SymmetricBSR, shift: NDArray | None = None) -> None:
        """The sweeps are those of the matrix with `shift` added to its diagonal."""
        require(matrix.lower.columns.max(initial=-1) < matrix.nodes, "a square matrix")
        unit, (lower,) = in_single_precision(matrix.lower)
        self._width, self._size = matrix.width, matrix.width * matrix.nodes
        self._matrix = matrix.nodes, *lower, unit, matrix.inverted_diagonal(shift)

    def forward(self, b: NDArray, x: NDArray, r: NDArray) -> None:
        """Set x to (D + L)⁻¹b, and r to the residual that is left. That may overwrite b."""
        self._sweep(False, b, x, r)

    def backward(self, b: NDArray, x: NDArray, r: NDArray) -> None:
        """Set x to (D + Lᵀ)⁻¹(b + r − Lx), and r to zero."""
        self._sweep(True, b, x, r)

    def _sweep(self, backward: bool, b: NDArray, x: NDArray, r: NDArray) -> None:
        require(b.size == x.size == r.size == self._size, "vectors as long as the matrix")
        signature = "int int int i8 i4 f4 real f8 f8 f8 f8"
        call("sweep", signature, self._width, backward, *self._matrix, b, x, r)
