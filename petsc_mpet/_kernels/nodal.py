"""The block diagonal of a matrix by nodes, and Gauss–Seidel sweeps that relax one node at a time.

A *node* is any group of unknowns, such as the velocity and the displacement at one point of an
interface. Write one rank's matrix as A = L + D + U, where D has a dense block for each node, and L
and U are strictly triangular. A need not be symmetric.

Both classes take `rows`, an array of the matrix's row indices with the shape (block rows, width),
where the width is 1 to 3. An index of −1 stands for an *empty* unknown, such as a Dirichlet row,
whose row and column are zero. The nodes are consecutive groups of block rows, and node g has
`sizes[g]` of them.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .blocks import Entries
from .extraction import Nest, extract, positions_of
from .library import call, require

# `NodalGaussSeidel` copies this many block rows at a time, which bounds the memory of the temporary
# copy in double precision.
_ROWS_AT_ONCE = 20_000


class NodalDiagonal:
    """The block diagonal D of a matrix, with one dense block for the unknowns of each node."""

    def __init__(self, matrix: Nest, rows: NDArray, sizes: NDArray) -> None:
        require(
            sizes.sum() == len(rows) and (sizes > 0).all(),
            "positive node sizes that sum to the number of block rows",
        )
        width, nodes = rows.shape[1], _starts(sizes)
        first, last = nodes[:-1].repeat(sizes), nodes[1:].repeat(sizes)
        found = extract(matrix, rows, positions_of(matrix, rows), width, (first, last))

        # D is stored in CSR format including its zeros, so each block's values are contiguous.
        lengths = width * (last - first).repeat(width)
        self._starts = _starts(lengths)
        shifts = self._starts[:-1] - width * first.repeat(width)
        self._columns = np.arange(self._starts[-1]) - shifts.repeat(lengths)
        values, own = np.zeros(self._starts[-1]), np.arange(len(rows)).repeat(np.diff(found.starts))
        places = shifts.reshape(-1, width, 1)[own] + width * found.columns[:, None, None]
        values[places + np.arange(width)] = found.values

        self._row_sizes = lengths
        self.blocks: list[NDArray] = [
            values[self._places(size)].reshape(-1, size, size) for size in np.unique(lengths)
        ]
        """One array of shape (nodes, size, size) for each size of node that occurs."""

    def _places(self, size: int) -> NDArray:
        return (self._row_sizes == size).repeat(self._row_sizes)

    def assembled(self, blocks: Iterable[NDArray]) -> Any:
        """Return a scipy CSR matrix with D's sparsity pattern and the values in `blocks`.

        `blocks` has arrays of the same shapes as `self.blocks`. Zeros are stored explicitly.
        """
        values, size = np.empty(self._starts[-1]), len(self._row_sizes)
        for part in blocks:
            values[self._places(part.shape[1])] = part.ravel()
        return scipy.sparse.csr_matrix((values, self._columns, self._starts), (size, size))

    def inverse(self) -> Any:
        """Return D⁻¹ as a scipy CSR matrix. Zero rows and columns of D are zero in D⁻¹ too."""
        return self.assembled(map(_inverted, self.blocks))


class NodalGaussSeidel:
    """Block Gauss–Seidel sweeps, with L and U stored in single precision and summed in double.

    `inverse` is the result of `NodalDiagonal.inverse` for the same rows. The sweeps are those of
    the matrix with each row multiplied by its entry of `factors`. If that matrix `is_symmetric`,
    only L is stored.
    """

    def __init__(
        self,
        matrix: Nest,
        rows: NDArray,
        sizes: NDArray,
        inverse: Any,
        factors: NDArray,
        is_symmetric: bool,
    ) -> None:
        self._width, self._size, nodes = rows.shape[1], rows.size, _starts(sizes)
        self._nodes = len(sizes), nodes, _starts((self._width * sizes) ** 2)
        require(inverse.nnz == self._nodes[2][-1], "the inverse of the same nodes")
        inverse = inverse.copy()
        inverse.data /= np.append(factors, 1)[rows.ravel()][inverse.indices]
        self._inverses = [inverse.data, inverse.data if is_symmetric else inverse.T.tocsr().data]
        self._work = np.empty(self._width * sizes.max(initial=0))

        # L and U are divided by a typical diagonal entry, so that they are within the range of
        # single precision in any physical units.
        entries = np.abs(inverse.diagonal())
        self._unit = np.exp(-np.log(entries[entries > 0]).mean()) if entries.any() else 1.0
        first, last = nodes[:-1].repeat(sizes), nodes[1:].repeat(sizes)
        source = matrix, rows, factors / self._unit
        sides = [_in_single_precision(*source, np.zeros_like(first), first)]
        if not is_symmetric:
            starts, columns, values = _in_single_precision(
                *source, last, np.full_like(last, len(rows))
            )
            blocks = values[:-1].reshape(-1, self._width, self._width)
            Ut = scipy.sparse.bsr_matrix((blocks, columns, starts), (rows.size, rows.size)).T
            values = np.append(Ut.data, np.float32(0))
            sides.append(Entries(Ut.indptr.astype(np.int64), Ut.indices.astype(np.int32), values))
        self._sides = sides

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


def _in_single_precision(
    matrix: Nest, rows: NDArray, factors: NDArray, low: NDArray, high: NDArray
) -> Entries:
    """Copy the block columns low[i] ≤ j < high[i] of each block row i, as a flat float32 array.

    The values end in one spare entry, because the kernel loads four floats for each row of three.
    """
    positions, width = positions_of(matrix, rows), rows.shape[1]
    lengths, columns, values = [], [], np.empty(1, np.float32)
    for part in np.array_split(np.arange(len(rows)), 1 + len(rows) // _ROWS_AT_ONCE):
        found = extract(matrix, rows[part], positions, width, (low[part], high[part]), factors)
        lengths.append(np.diff(found.starts))
        columns.append(found.columns)
        end = len(values) - 1
        values.resize(len(values) + found.values.size, refcheck=False)  # This needs no copy.
        values[end:-1] = found.values.ravel()
    values[-1] = 0
    return Entries(_starts(np.concatenate(lengths)), np.concatenate(columns), values)


def _starts(lengths: NDArray) -> NDArray:
    return np.append(0, np.cumsum(lengths)).astype(np.int64)


def _inverted(blocks: NDArray) -> NDArray:
    """Invert blocks whose rows and columns may have very different scales, or may be zero."""
    used = blocks.any(axis=2) & blocks.any(axis=1)
    entries = np.abs(np.einsum("nii->ni", blocks))
    roots = np.sqrt(np.where(entries > 0, entries, 1))
    units, kept = (x[:, :, None] * x[:, None, :] for x in (roots, used))
    scaled = blocks / units * kept + np.eye(blocks.shape[1]) * ~used[:, None]
    try:
        return np.linalg.inv(scaled) / units * kept
    except np.linalg.LinAlgError:
        return np.linalg.pinv(scaled) / units * kept
