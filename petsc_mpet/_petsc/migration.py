"""A square submatrix whose rows have been reassigned to ranks, with few of them copied.

Each rank lists the global rows that it *wants* as its rows of the submatrix. Most rows are wanted
by the rank that owns them, and are read in place from the original matrix. The others *migrate* to
another rank. Only the entries in the migrating rows and columns, and the entries that couple two
ranks, are copied.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import Entries, Nest
from .arrays import masked_rows, mpi, scatter
from .entries import within_rank
from .matrices import restriction_matrix, submatrix, summed, to_rows
from .ownership import Scope
from .products import matmul, multiply


class Migrated(NamedTuple):
    """The submatrix, split as PETSc splits a parallel matrix. It refers to the original matrix."""

    within: Nest
    """This rank's diagonal block, extended by the rows and columns received from other ranks."""
    rows: NDArray
    """The number in `within` of each wanted row, or −1."""
    between: PETSc.Mat | None
    """The entries between different ranks, in the order of `rows`. It is None on a single rank."""


def migrated(matrix: PETSc.Mat, numbers: NDArray, scope: Scope) -> Migrated:
    """Return the submatrix in which this rank has the rows with the global `numbers`.

    No row may be wanted twice. A number of −1 gives an empty row and column.
    """
    comm, (first, last) = mpi(matrix), matrix.getOwnershipRange()
    if comm.size == 1:
        return Migrated(within_rank(matrix), numbers, None)
    size, wanted = last - first, numbers.ravel()
    is_received = (wanted >= 0) & ((wanted < first) | (wanted >= last))
    rows = np.where(
        is_received, size - 1 + is_received.cumsum(), np.where(wanted < 0, -1, wanted - first)
    )
    with Scope() as temporary:
        own = temporary.own
        U = own(restriction_matrix(comm, wanted, size))
        stays = scatter(1, np.where(is_received, -1, rows), size) > 0
        leaves = multiply(U, is_received, transpose=True) > 0
        staying, leaving, both = map(masked_rows, (stays, leaves, stays | leaves))
        copied = own(submatrix(matrix, staying, staying, only_between_ranks=True))
        for block in (leaving, both), (staying, leaving):
            copied = own(summed(copied, own(submatrix(matrix, *block))))
        copied = own(matmul(U, own(matmul(copied, own(U.transpose(PETSc.Mat()))))))
        every_row = np.arange(len(wanted))
        between = scope.own(submatrix(copied, every_row, every_row, only_between_ranks=True))
        local = to_rows(copied)[:, slice(*copied.getOwnershipRange())].tocoo()
    shape = (size + int(is_received.sum()),) * 2
    border = scipy.sparse.csr_matrix((local.data, (rows[local.row], rows[local.col])), shape)
    return Migrated(_bordered(within_rank(matrix), border), rows.reshape(numbers.shape), between)


def _bordered(nest: Nest, border: Any) -> Nest:
    """Append the last rows and columns of the larger matrix `border`, in scipy's CSR, to a nest."""
    size = sum(nest.heights)
    extra = slice(size, None)

    def part(rows: slice, columns: slice) -> Entries:
        block = border[rows, columns]
        starts, places = (x.astype(PETSc.IntType) for x in (block.indptr, block.indices))
        return Entries(starts, places, block.data)

    rows, columns = (
        [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        for sizes in (nest.heights, nest.widths)
    )
    parts = [[*line, part(x, extra)] for line, x in zip(nest.parts, rows, strict=True)]
    parts.append([part(extra, x) for x in (*columns, extra)])
    count = border.shape[0] - size
    return Nest(parts, [*nest.heights, count], [*nest.widths, count])
