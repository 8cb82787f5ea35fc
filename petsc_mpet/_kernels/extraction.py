"""Copying a submatrix into block CSR format, from the arrays of a PETSc matrix on one rank.

The source arrays are read in place. The copy may reorder and scale rows, reorder columns, and group
the unknowns of each node into a dense block. Blocks that are entirely zero are not stored.
"""

from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .blocks import SPARSE, Entries
from .library import call, require


class Nest(NamedTuple):
    """A block matrix whose parts are CSR matrices or None, like PETSc's MATNEST.

    The values of a part may be square blocks, stored column by column as in BAIJ. `heights[i]`
    is the number of scalar rows of `parts[i][j]`, and `widths[j]` is its number of scalar columns.
    """

    parts: list[list[Entries | None]]
    heights: list[int]
    widths: list[int]

    @classmethod
    def of(cls, entries: Entries, width: int | None = None) -> "Nest":
        """Wrap one scalar CSR matrix, which has `width` columns or by default is square."""
        height = len(entries.starts) - 1
        return cls([[entries]], [height], [height if width is None else width])


def nonzeros(matrix: Nest, rows: NDArray, positions: NDArray) -> Entries:
    """Return the given rows as a scalar CSR matrix without stored zeros.

    `positions` has each column's number in the result, or −1 to leave the column out.
    """
    bounds = 0, positions.max(initial=-1) + 1
    starts, columns, values = extract(matrix, rows[:, None], positions, 1, bounds)
    return Entries(starts, columns, values.ravel())


def positions_of(matrix: Nest, columns: NDArray) -> NDArray:
    """Return each matrix column's index in the flattened `columns`, or −1 if it is not listed."""
    # Any −1 in `columns` writes to the spare entry at the end, which is then dropped.
    positions = np.full(sum(matrix.widths) + 1, -1, np.int32)
    positions[columns.ravel()] = np.arange(columns.size)
    return positions[:-1]


def extract(
    matrix: Nest,
    rows: NDArray,
    positions: NDArray,
    width: int,
    bounds: tuple[ArrayLike, ArrayLike],
    factors: NDArray | None = None,
    diagonal: NDArray | None = None,
    old: Entries | None = None,
) -> Entries:
    """Return a submatrix in block CSR format, with one block row for each node.

    Parameters
    ----------
    rows
        An array of shape (nodes, components), with the index of each unknown's row in `matrix`, or
        −1 for a row of zeros.
    positions
        Each column's number in the result, or −1 to leave the column out.
    width
        The number of columns in a block, from 1 to 3.
    bounds
        (start, stop): only the block columns in this half-open range are copied. Each bound is one
        number, or an array with a number for each node.
    factors
        The factor by which each row of the matrix is multiplied.
    diagonal
        If given, this array receives each node's block in the block column stop − 1, and the
        result does not have that block.
    old
        An earlier result for the same rows, to be refilled in place. Entries outside its sparsity
        pattern are ignored.
    """
    nodes, height = len(rows), sum(matrix.heights)
    block = rows.shape[1], width
    require(1 <= width <= 3, f"blocks of one to three unknowns, not {width}")
    require(rows.max(initial=-1) < height, "rows that exist")
    require(factors is None or len(factors) == height, "a factor for each row")
    require(len(positions) == sum(matrix.widths), "a position for each column")
    require(diagonal is None or diagonal.shape == (nodes, *block), "a diagonal block per node")
    require(old is None or len(old.starts) == nodes + 1, "one block row of `old` for each node")
    limits = np.empty((nodes, 2), np.int32)
    limits[:, 0], limits[:, 1] = bounds
    rows, positions = (np.ascontiguousarray(x, np.int32) for x in (rows, positions))
    factors = None if factors is None else np.ascontiguousarray(factors, float)
    parts = [x for row in matrix.parts for x in row if x is not None]
    wide = any(x.columns.itemsize == 8 for x in parts)
    source = wide, len(matrix.widths), _table(matrix, positions, wide)
    wanted = nodes, limits, rows, factors, positions, diagonal

    def fill(room: int, result: Entries) -> Entries:
        places = np.full(limits.max(initial=0), -1, np.int64)
        signature = f"int int int int i8 int i4 i4 f8 i4 f8 int i8 {SPARSE}"
        call("extract", signature, *block, *source, *wanted, room, places, *result)
        return result

    if old:
        return fill(-1, old)
    # Allocating generously saves a pass to count the blocks, and pages that are never written use
    # no physical memory. If `room` blocks are too few, the kernel reports a sufficient number.
    starts, room = np.zeros(nodes + 1, np.int64), sum(x.values.size for x in parts) // prod(block)
    while True:
        arrays = np.empty(room, np.int32), np.empty((room, *block))
        if fill(room, Entries(starts, *arrays)).starts[-1] <= room:
            break
        room = int(starts[-1])
    for array in arrays:
        array.resize((starts[-1], *array.shape[1:]), refcheck=False)
    return Entries(starts, *arrays)


def _table(matrix: Nest, positions: NDArray, wide: bool) -> NDArray:
    """Return the array of `Part` structs that extraction.c reads.

    A part that has no column to copy gets null pointers, so that the kernel skips it.
    """
    rows, columns = (np.cumsum([0, *sizes]) for sizes in (matrix.heights, matrix.widths))
    table = np.zeros((len(matrix.heights), len(matrix.widths), 7), np.int64)
    table[..., 4], table[..., 5], table[..., 6] = rows[:-1, None], rows[1:, None], columns[:-1]
    for j, wanted in enumerate(np.split(positions >= 0, columns[1:])[:-1]):
        for i in range(len(table) * wanted.any()):
            if (part := matrix.parts[i][j]) is not None:
                width = _checked_width(part, matrix.heights[i], wide)
                table[i, j, :4] = *(x.ctypes.data for x in part), width
    return table


def _checked_width(part: Entries, height: int, wide: bool) -> int:
    width, index = (*part.values.shape, 1)[1], np.int64 if wide else np.int32
    require(
        (len(part.starts) - 1) * width == height, "each part's row count to match `Nest.heights`"
    )
    stored = min(len(part.columns), len(part.values))
    require(part.starts[-1] <= stored, "a column and a value for each entry")
    require([x.dtype for x in part] == [index, index, float], "one index type, and float64 values")
    require(all(x.flags.c_contiguous for x in part), "contiguous arrays")
    return width
