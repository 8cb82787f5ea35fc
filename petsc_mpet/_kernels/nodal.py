"""The block diagonal of a matrix by nodes, and Gauss–Seidel sweeps that relax one node at a time.

A *node* is any group of unknowns, such as the velocity and the displacement at one point of an
interface. Write one rank's matrix as A = L + D + U, where D has a dense block for each node, and L
and U are strictly triangular. A need not be symmetric.

Both classes take the matrix's `rows` as a table with one to three columns, in which −1 stands for
an unknown that stays empty. Node g consists of the next `sizes[g]` lines of that table.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .blocks import Entries, in_single_precision
from .extraction import Nest, extract, positions_of
from .library import call, require


class NodalDiagonal:
    """The blocks of D, after multiplying each row of the matrix by its entry of `factors`."""

    def __init__(
        self, matrix: Nest, rows: NDArray, sizes: NDArray, factors: NDArray | None = None
    ) -> None:
        require(sizes.sum() == len(rows) and (sizes > 0).all(), "nodes that share out the rows")
        width, self._shape, starts = rows.shape[1], (rows.size, rows.size), _starts(sizes)
        bounds = starts[:-1].repeat(sizes), starts[1:].repeat(sizes)
        entries = extract(matrix, rows, positions_of(matrix, rows), width, bounds, factors)
        D = scipy.sparse.bsr_matrix(entries[::-1], self._shape).tocsr()
        self._places = []
        self.blocks: list[NDArray] = []
        """`blocks` has one array of shape (nodes, size, size) for each size of node that occurs."""
        for size in np.unique(sizes):
            own = width * starts[:-1][sizes == size, None] + np.arange(width * size)
            i, j = np.broadcast_arrays(own[:, :, None], own[:, None, :])
            self._places.append((i, j))
            self.blocks.append(np.asarray(D[i.ravel(), j.ravel()]).reshape(i.shape))

    def assembled(self, blocks: Iterable[NDArray]) -> Any:
        """Return the block diagonal matrix with other `blocks`, in scipy's CSR. Zeros are kept."""
        parts = [(x, *places) for x, places in zip(blocks, self._places, strict=True)]
        values, i, j = (
            np.concatenate([np.zeros(0, int), *(part[k].ravel() for part in parts)])
            for k in range(3)
        )
        return scipy.sparse.csr_matrix((values, (i, j)), self._shape, dtype=float)

    def inverse(self) -> Any:
        """Return D⁻¹ in scipy's CSR. Empty unknowns stay empty."""
        return self.assembled(map(_inverted, self.blocks))


class NodalGaussSeidel:
    """Sweeps with L and U rounded to single precision. All sums are in double precision.

    Each row of the matrix is multiplied by its entry of `factors`. If the result `is_symmetric`,
    only L is stored.
    """

    def __init__(
        self, matrix: Nest, rows: NDArray, sizes: NDArray, factors: NDArray, is_symmetric: bool
    ) -> None:
        inverse = NodalDiagonal(matrix, rows, sizes, factors).inverse()
        self._inverses = [inverse.data, inverse.data if is_symmetric else inverse.T.tocsr().data]
        self._width, self._size, nodes = rows.shape[1], rows.size, _starts(sizes)
        self._nodes = len(sizes), nodes, _starts((self._width * sizes) ** 2)
        self._work = np.empty(self._width * sizes.max(initial=0))

        source = matrix, rows, positions_of(matrix, rows), self._width
        sides = [extract(*source, (0, nodes[:-1].repeat(sizes)), factors)]
        if not is_symmetric:
            U = extract(*source, (nodes[1:].repeat(sizes), len(rows)), factors)
            Ut = scipy.sparse.bsr_matrix(U[::-1], (rows.size, rows.size)).T
            sides.append(Entries(Ut.indptr.astype(np.int64), Ut.indices.astype(np.int32), Ut.data))
        self._unit, self._sides = in_single_precision(*sides)

    def forward(self, b: NDArray, x: NDArray, r: NDArray, transpose: bool = False) -> None:
        """Set x to (D + L)⁻¹b, and r to the residual b − Ax. r may be the same array as b.

        With `transpose`, L, D and U are the parts of Aᵀ.
        """
        self._sweep(False, transpose, b, x, r)

    def backward(self, b: NDArray, x: NDArray, r: NDArray, transpose: bool = False) -> None:
        """Set x to (D + U)⁻¹(b + r − Lx), and r to zero."""
        self._sweep(True, transpose, b, x, r)

    def _sweep(self, backward: bool, transpose: bool, b: NDArray, x: NDArray, r: NDArray) -> None:
        require(b.size == x.size == r.size == self._size, "vectors as long as the matrix")
        sides = self._sides[::-1] if transpose else self._sides
        matrix = *sides[0], *sides[-1], self._unit, *self._nodes, self._inverses[transpose]
        signature = "int int i8 i4 f4 i8 i4 f4 real int i8 i8 f8 f8 f8 f8 f8"
        call("sweep_nodes", signature, self._width, backward, *matrix, self._work, b, x, r)


def _starts(lengths: NDArray) -> NDArray:
    return np.append(0, np.cumsum(lengths)).astype(np.int64)


def _inverted(blocks: NDArray) -> NDArray:
    """Invert blocks whose rows and columns may have very different units, or may be empty."""
    used = blocks.any(axis=2) & blocks.any(axis=1)
    entries = np.abs(np.einsum("nii->ni", blocks))
    roots = np.sqrt(np.where(entries > 0, entries, 1))
    units, kept = (x[:, :, None] * x[:, None, :] for x in (roots, used))
    scaled = blocks / units * kept + np.eye(blocks.shape[1]) * ~used[:, None]
    try:
        return np.linalg.inv(scaled) / units * kept
    except np.linalg.LinAlgError:
        return np.linalg.pinv(scaled) / units * kept
