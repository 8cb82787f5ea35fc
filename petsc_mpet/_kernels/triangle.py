"""Products and Gauss–Seidel sweeps with a symmetric matrix of which only one triangle is stored.

One rank's matrix is A = L + D + Lᵀ, where D is block diagonal and L is strictly lower triangular.
Each block couples the one to three unknowns of two nodes. An *empty* unknown has a zero row and
column. It pads a node's block where a component is left out, such as one with a Dirichlet
condition.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .blocks import SPARSE, galerkin_product
from .extraction import Nest, extract, positions_of
from .library import call, require


class SymmetricBSR:
    """A symmetric submatrix A, copied as `lower` (L, in block CSR format) and `diagonal` (D)."""

    def __init__(self, matrix: Nest, rows: NDArray, factors: NDArray) -> None:
        """Copy the given `rows` of a square matrix, and the columns with the same numbers.

        `rows` has the shape (nodes, components), with −1 for an empty unknown. Row i of the matrix
        is multiplied by `factors[i]`, and the scaled submatrix must be symmetric.
        """
        self.nodes, self.width = nodes, width = rows.shape
        self.diagonal = np.empty((nodes, width, width))
        bounds = 0, np.arange(1, nodes + 1, dtype=np.int32)
        self._source = rows.astype(np.int32), positions_of(matrix, rows), width, bounds, factors
        self.lower = extract(matrix, *self._source, self.diagonal)

    def refill(self, matrix: Nest) -> None:
        """Copy the values of another matrix, ignoring those outside A's sparsity pattern."""
        extract(matrix, *self._source, self.diagonal, self.lower)

    def add_product(self, x: NDArray, y: NDArray) -> None:
        """Add Ax to y."""
        sizes = self.width, self.nodes
        require(x.size == y.size == self.width * self.nodes, "vectors as long as the matrix")
        call("multiply", f"int int {SPARSE} f8 f8 f8", *sizes, *self.lower, self.diagonal, x, y)

    def inverted_diagonal(self, shift: NDArray | None = None) -> NDArray:
        """Return the blocks of (D + diag(shift))⁻¹. Zero rows and columns remain zero."""
        inverses = self.diagonal.copy()
        if shift is not None:
            np.einsum("nii->ni", inverses)[:] += shift.reshape(-1, self.width)
        call("invert", "int int f8", self.width, self.nodes, inverses)
        return inverses

    def coarsened(self, P: Any) -> Any:
        """Return (P⊗I)ᵀ A (P⊗I) as a scipy CSR matrix, for a sparse P with a row for each node."""
        return galerkin_product(self.lower, self.diagonal, P)


class GaussSeidel:
    """Block Gauss–Seidel sweeps that relax one node at a time, with L rounded to single precision.

    The arithmetic is in double precision. The sweeps are therefore linear to double precision, and
    the backward sweep is the transpose of the forward sweep.
    """

    def __init__(self, matrix: SymmetricBSR, shift: NDArray | None = None) -> None:
        """Prepare the sweeps for the matrix, with the vector `shift` added to its diagonal."""
        require(matrix.lower.columns.max(initial=-1) < matrix.nodes, "a square matrix")
        # L is divided by its largest entry, so that it cannot overflow single precision in any
        # physical units. The array ends in a spare entry, because the kernel loads four floats for
        # each row of three.
        blocks = matrix.lower.values.ravel()
        unit = max(blocks.max(initial=0), -blocks.min(initial=0)) or 1.0
        lower = matrix.lower._replace(values=np.zeros(blocks.size + 1, np.float32))
        np.divide(blocks, unit, lower.values[:-1], casting="same_kind")
        self._width, self._size = matrix.width, matrix.width * matrix.nodes
        self._matrix = matrix.nodes, *lower, unit, matrix.inverted_diagonal(shift)

    def forward(self, b: NDArray, x: NDArray, r: NDArray) -> None:
        """Set x to (D + L)⁻¹b, and r to the residual b − Ax. r may be the same array as b."""
        self._sweep(False, b, x, r)

    def backward(self, b: NDArray, x: NDArray, r: NDArray) -> None:
        """Set x to (D + Lᵀ)⁻¹(b + r − Lx), and r to zero."""
        self._sweep(True, b, x, r)

    def _sweep(self, backward: bool, b: NDArray, x: NDArray, r: NDArray) -> None:
        require(b.size == x.size == r.size == self._size, "vectors as long as the matrix")
        signature = "int int int i8 i4 f4 real f8 f8 f8 f8"
        call("sweep", signature, self._width, backward, *self._matrix, b, x, r)
