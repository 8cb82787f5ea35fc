"""Making sparse matrices from others."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .library import call, require

SPARSE = "i8 i4 f8"
"""The signature of the `Entries` that the kernels make."""


class Entries(NamedTuple):
    """A matrix in compressed rows, with indices of 32 or 64 bits. A value may be a block."""

    starts: NDArray
    columns: NDArray
    values: NDArray


def nonzeros(entries: Entries, rows: NDArray, positions: NDArray) -> Entries:
    """Return some rows without their zeros. `positions` has each column's new number, or −1."""
    count, ones = int(positions.max(initial=-1)) + 1, np.ones(len(entries.starts))
    starts, columns, values = lower_blocks(entries, rows[:, None], ones, positions, count)[0]
    return Entries(starts, columns, values.ravel())


def lower_blocks(
    entries: Entries,
    rows: NDArray,
    factors: NDArray,
    positions: NDArray,
    first: int,
    old: tuple[Entries, NDArray] | None = None,
) -> tuple[Entries, NDArray]:
    """Return the blocks below the diagonal and those on it, for the nodes from `first` on.

    `rows` has one for each node and component, or −1, and each counts times its factor. An
    `old` result for the same rows is refilled in place, without any entries outside its pattern.
    """
    (nodes, width), index = rows.shape, entries.columns.dtype.str[1:]
    height = len(entries.starts) - 1
    require(1 <= width <= 3, f"blocks of one to three unknowns, not {width}")
    require(entries.starts[-1] <= min(entries.columns.size, entries.values.size), "all entries")
    require(rows.max(initial=-1) < min(height, len(factors)), "rows that exist and have a factor")
    require(entries.columns.max(initial=-1) < len(positions), "a position for each column")
    diagonal = old[1] if old else np.zeros((nodes, width, width))
    require(diagonal.shape == (nodes, width, width), "the old blocks of the same rows")
    rows, positions = (np.ascontiguousarray(x, np.int32) for x in (rows, positions))
    factors = np.ascontiguousarray(factors, float)
    inputs = index == "i8", *entries, nodes, first, rows, factors, positions, diagonal
    signature = f"int {index} {index} f8 int int i4 f8 i4 f8"
    if old is None:
        return _made("extract", signature, inputs, (nodes, first + nodes), width), diagonal
    (starts, *filled), places = old[0], np.full(first + nodes, -1, np.int64)
    call("refill", f"int {signature} i8 i8 i4 f8", width, *inputs, starts, places, *filled)
    return old


def galerkin_product(lower: Entries, diagonal: NDArray, P: Any) -> Any:
    """Return (P⊗I)ᵀ (L + D + Lᵀ) (P⊗I) in scipy's CSR, for a sparse P with a row for each node."""
    count, width = P.shape[1], diagonal.shape[1]
    require(P.shape[0] == len(diagonal) > lower.columns.max(initial=-1), "a row for each node")
    inputs = *lower, diagonal, count, *_entries(P.T), *_entries(P)
    half = _made("coarsen", f"{SPARSE} f8 int {SPARSE} {SPARSE}", inputs, (count, count), width)
    matrix = scipy.sparse.bsr_matrix(half[::-1], shape=(count * width,) * 2)
    matrix.sort_indices()
    return (matrix + matrix.T).tocsr()


def between_columns(entries: Entries, low: NDArray, high: NDArray) -> Entries:
    """Return the blocks of each row whose columns are from its `low` up to its `high`."""
    count = len(entries.starts) - 1
    require(len(low) == len(high) == count, "bounds for each row")
    inputs = *entries, count, *(np.ascontiguousarray(x, np.int64) for x in (low, high))
    return _made(
        "select_blocks", f"{SPARSE} int i8 i8", inputs, (count, 0), entries.values.shape[1]
    )


def _made(name: str, signature: str, inputs: tuple, shape: tuple[int, int], width: int) -> Entries:
    """Call a kernel twice: to count the blocks, and to fill them."""
    signature, starts = f"int {signature} i8 i8 i4 f8", np.empty(shape[0] + 1, np.int64)
    call(name, signature, width, *inputs, starts, np.full(shape[1], -1, np.int64), None, None)
    filled = np.empty(starts[-1], np.int32), np.zeros((starts[-1], width, width))
    call(name, signature, width, *inputs, starts, np.full(shape[1], -1, np.int64), *filled)
    return Entries(starts, *filled)


def _entries(matrix: Any) -> Entries:
    rows = matrix.tocsr()
    return Entries(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data)
