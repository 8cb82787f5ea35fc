"""Taking rows from a user's matrix, which is read where it is."""

from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .blocks import SPARSE, Entries
from .library import call, require


class Nest(NamedTuple):
    """A table of matrices. Their values may be square blocks, stored column by column."""

    parts: list[list[Entries | None]]
    heights: list[int]
    widths: list[int]

    @classmethod
    def of(cls, entries: Entries, width: int | None = None) -> "Nest":
        """Return one matrix without blocks, which is square unless it has a `width`."""
        height = len(entries.starts) - 1
        return cls([[entries]], [height], [height if width is None else width])


def nonzeros(matrix: Nest, rows: NDArray, positions: NDArray) -> Entries:
    """Return some rows without their zeros. `positions` has each column's new number, or −1."""
    bounds = 0, positions.max(initial=-1) + 1
    starts, columns, values = extract(matrix, rows[:, None], positions, 1, bounds)
    return Entries(starts, columns, values.ravel())


def positions_of(matrix: Nest, columns: NDArray) -> NDArray:
    """Return where each of the columns stands among these, or −1."""
    positions = np.full(sum(matrix.widths) + 1, -1, np.int32)  # The last takes those of −1.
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
    """Return each node's blocks of this width, in the columns within its two bounds.

    `rows` has one for each node and component, or −1, and each counts times its factor. The last
    of a node's columns goes into the `diagonal`, if there is one. An `old` result for the same
    rows is refilled in place, without any entries outside its pattern.
    """
    nodes, height = len(rows), sum(matrix.heights)
    block = rows.shape[1], width
    require(1 <= width <= 3, f"blocks of one to three unknowns, not {width}")
    require(rows.max(initial=-1) < height, "rows that exist")
    require(factors is None or len(factors) == height, "a factor for each row")
    require(len(positions) == sum(matrix.widths), "a position for each column")
    require(diagonal is None or diagonal.shape == (nodes, *block), "a block for each node")
    require(old is None or len(old.starts) == nodes + 1, "the old blocks of the same rows")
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
    # Memory that is never written costs nothing, and saves a pass to count the blocks.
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
    """Return the kernel's `Part`s, without the addresses of those that have no wanted column."""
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
    require((len(part.starts) - 1) * width == height, "all rows of each part")
    require(part.starts[-1] <= min(len(part.columns), len(part.values)), "all entries")
    require([x.dtype for x in part] == [index, index, float], "indices of one type, and reals")
    require(all(x.flags.c_contiguous for x in part), "contiguous arrays")
    return width
