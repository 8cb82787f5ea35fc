"""The CSR arrays of a matrix of small dense blocks, and the Galerkin product of such a matrix.

Each block couples the unknowns of two nodes, such as the components of a displacement.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .library import call, require

SPARSE = "i8 i4 f8"
"""The signature, for `call`, of the `Entries` that a kernel returns: int64, int32 and float64."""


class Entries(NamedTuple):
    """The arrays of a CSR matrix, with 32-bit or 64-bit indices. Each value may be a dense block.

    scipy calls these arrays `indptr`, `indices` and `data`, and takes them in the reverse order.
    """

    starts: NDArray
    columns: NDArray
    values: NDArray


def galerkin_product(lower: Entries, diagonal: NDArray, P: Any) -> Any:
    """Return (P⊗I)ᵀ (L + D + Lᵀ) (P⊗I) as a scipy CSR matrix.

    `lower` is the strictly lower block triangle L, and `diagonal` has the blocks of D. The sparse
    prolongation P has one row for each node, and acts on each of the node's components alike.
    """
    count, width = P.shape[1], diagonal.shape[1]
    require(P.shape[0] == len(diagonal) > lower.columns.max(initial=-1), "a row of P for each node")
    inputs = *lower, diagonal, count, *_entries(P.T), *_entries(P)
    signature = f"int {SPARSE} f8 int {SPARSE} {SPARSE} i8 i8 i4 f8"
    starts = np.empty(count + 1, np.int64)
    call("coarsen", signature, width, *inputs, starts, np.full(count, -1, np.int64), None, None)
    half = Entries(starts, np.empty(starts[-1], np.int32), np.zeros((starts[-1], width, width)))
    call("coarsen", signature, width, *inputs, starts, np.full(count, -1, np.int64), *half[1:])
    matrix = scipy.sparse.bsr_matrix(half[::-1], shape=(count * width,) * 2)
    matrix.sort_indices()
    return (matrix + matrix.T).tocsr()


def _entries(matrix: Any) -> Entries:
    rows = matrix.tocsr()
    return Entries(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data)
