"""The product of two sparse matrices, with sorted column indices in each row.

The kernel is several times as fast as scipy's product followed by a sort.
"""

import numpy as np

from .blocks import SPARSE, Entries
from .library import call, require

# products.c accumulates a row of the product in a dense array. To find that row's entries quickly,
# it keeps a flag for each "stretch" of 8 consecutive columns, and one for each "section" of 512.
_STRETCH, _SECTION = 8, 512


def sparse_product(A: Entries, B: Entries, width: int) -> Entries:
    """Return AB, leaving out entries that are exactly zero.

    B has `width` columns, and the column indices in each of its rows must be sorted.
    """
    height, index, sections = len(A.starts) - 1, A.columns.dtype.str[1:], 1 + width // _SECTION
    require(A.columns.max(initial=-1) < len(B.starts) - 1, "a row of B for each column of A")
    require(B.columns.max(initial=-1) < width, "columns of B within its width")
    flags = (np.zeros(sections * size, np.uint8) for size in (_SECTION // _STRETCH, 1))
    work = np.zeros(sections * _SECTION), *flags, (next_row := np.zeros(1, np.int64))
    result = Entries(np.zeros(height + 1, np.int64), np.empty(0, np.int32), np.empty(0))
    signature = f"int {index} {index} f8 {index} {index} f8 int int int f8 u1 u1 i8 {SPARSE}"
    room = 4 * (len(A.columns) + len(B.columns) + width) + _STRETCH
    while next_row[0] < height:
        # Allocate generously: pages that are never written use no physical memory.
        done, columns, values = result.starts[next_row[0]], np.empty(room, np.int32), np.empty(room)
        columns[:done], values[:done] = result.columns[:done], result.values[:done]
        result = Entries(result.starts, columns, values)
        call(
            "sparse_product", signature, index == "i8", *A, *B, height, width, room, *work, *result
        )
        room *= 4
    for array in result[1:]:
        array.resize(result.starts[-1], refcheck=False)
    return result
