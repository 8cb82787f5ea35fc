"""Read the entries of AIJ and BAIJ matrices, and of MATNESTs of them, without copying.

The *parts* of a nest are its submatrices, and any other matrix is its own only part.

"Diagonal" and "off-diagonal" do not refer to a position in the nest. PETSc stores a rank's rows of
each parallel (sub)matrix in two pieces: the *diagonal part* has the columns that the rank owns, and
the *off-diagonal part* has the columns of other ranks (the *ghosts*).

The returned `Entries` are CSR arrays that point into PETSc's own memory. They are valid only until
the matrix is changed or destroyed.
"""

import re
import zlib
from ctypes import POINTER, byref, c_double, c_int, c_void_p
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import Entries, LabelledPart, Nest
from .arrays import any_rank, mpi, numbering, values_at
from .capi import Int, call
from .ownership import Scope

# The most entries of each part that `sample_checksum` reads.
_SAMPLE_SIZE = 1000

# The matrix types whose arrays can be read. These subtypes keep the arrays of their base type in
# host memory, whereas the subtypes for GPUs may not.
_READABLE = re.compile(r"(seq|mpi)(aij(perm|sell|mkl|crl)?|baij(mkl)?)")


def is_aij(matrix: PETSc.Mat) -> bool:
    """Return whether the matrix is plain SeqAIJ on one rank, or plain MPIAIJ on several.

    These are the types that this package creates. PETSc's products and sums fail on some subtypes
    of AIJ, and on one rank they fail if one operand is MPIAIJ and the other SeqAIJ.
    """
    if matrix.comm.size == 1 or matrix.getType() != "mpiaij":
        return matrix.getType() == "seqaij"
    with Scope() as scope:
        return scope.own(matrix.getDiagonalBlock()).getType() == "seqaij"


def parts_of(matrix: PETSc.Mat, scope: Scope) -> list[list[PETSc.Mat | None]]:
    """Return a nest's submatrices by row and column, with None for an empty block.

    For any other matrix, return `[[matrix]]`.
    """
    if matrix.getType() != "nest":
        return [[matrix]]
    height, width = map(range, matrix.getNestSize())
    return [[scope.own(matrix.getNestSubMatrix(i, j)) or None for j in width] for i in height]


def present_parts(matrix: PETSc.Mat, scope: Scope) -> list[PETSc.Mat]:
    """Return a flat list of the matrix's parts, without the empty blocks."""
    return [part for row in parts_of(matrix, scope) for part in row if part]


def is_readable(matrix: PETSc.Mat) -> bool:
    """Return whether the functions of this module can read the matrix's entries in place.

    Every part must be AIJ or BAIJ, and a nest must satisfy `has_consecutive_parts`.
    """
    with Scope() as scope:
        if not all(map(_has_arrays, present_parts(matrix, scope))):
            return False
    return matrix.getType() != "nest" or has_consecutive_parts(matrix)


def has_consecutive_parts(matrix: PETSc.Mat) -> bool:
    """Return whether the matrix is a nest whose blocks are not interleaved.

    Each rank's rows must be those of the first block, followed by those of the second block, and so
    on. The same must hold for the columns.
    """
    if matrix.getType() != "nest":
        return False
    with Scope() as scope:
        indices = [
            np.concatenate([scope.own(x).indices for x in side]) for side in matrix.getNestISs()
        ]
    comm, sizes = mpi(matrix), matrix.getLocalSize()
    is_consecutive = [
        np.array_equal(x, numbering(comm, (n,))) for x, n in zip(indices, sizes, strict=True)
    ]
    return not any_rank(comm, not all(is_consecutive))


def stored_entries(matrix: PETSc.Mat) -> float:
    """Return the number of stored entries on all ranks, or infinity if a part is not (B)AIJ."""
    with Scope() as scope:
        parts = present_parts(matrix, scope)
        return sum(x.getInfo()["nz_used"] if _has_arrays(x) else np.inf for x in parts)


def sample_checksum(matrix: PETSc.Mat) -> int:
    """Return a checksum of up to 1000 evenly spaced local entries of each part.

    It detects a program that writes directly into the matrix's arrays, which does not change
    PETSc's state counter.
    """
    checksum = 0
    with Scope() as scope:
        for part in filter(_has_arrays, present_parts(matrix, scope)):
            values = diagonal_part(part).values.ravel()
            checksum = zlib.crc32(values[:: 1 + len(values) // _SAMPLE_SIZE].tobytes(), checksum)
    return checksum


def _has_arrays(matrix: PETSc.Mat) -> bool:
    return bool(_READABLE.fullmatch(matrix.getType()))


def _is_baij(matrix: PETSc.Mat) -> bool:
    return "baij" in matrix.getType()


def within_rank(matrix: PETSc.Mat) -> Nest:
    """Return the arrays of the matrix's diagonal parts. They are valid until the matrix changes."""
    with Scope() as scope:
        parts = [[x and diagonal_part(x) for x in row] for row in parts_of(matrix, scope)]
    return Nest(parts, *part_sizes(matrix))


def between_ranks(matrix: PETSc.Mat) -> tuple[Any, NDArray]:
    """Return a copy of the off-diagonal parts as one scipy CSR matrix, and its ghosts.

    The copy has this rank's rows. Its column k is column `ghosts[k]` of the whole matrix.
    """
    comm, (heights, widths) = mpi(matrix), part_sizes(matrix)
    own = np.split(numbering(comm, (sum(widths),)), np.cumsum(widths))
    triplets = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    with Scope() as scope:
        for first, row in zip(np.cumsum([0, *heights]), parts_of(matrix, scope), strict=False):
            for numbers, part in zip(own, row, strict=False):
                if part:
                    values, i, j = _nonzeros_between_ranks(part)
                    triplets.append((values, first + i, values_at(comm, numbers, j)))
    values, i, j = map(np.concatenate, zip(*triplets, strict=True))
    ghosts, j = np.unique(j, return_inverse=True)
    return scipy.sparse.csr_matrix((values, (i, j)), (sum(heights), len(ghosts))), ghosts


def labelled_parts(matrix: PETSc.Mat, labels: NDArray) -> list[tuple[slice, LabelledPart]]:
    """Return the diagonal and off-diagonal arrays of each part of a square matrix.

    `labels` has the field number of each local row. Each item of the result has the slice of local
    rows that the part covers, and the arrays with the field numbers of their rows and columns.
    """
    comm, ends = mpi(matrix), np.cumsum([0, *part_sizes(matrix)[0]])
    ranges, found = list(map(slice, ends[:-1], ends[1:])), []
    with Scope() as scope:
        for i, row in enumerate(parts_of(matrix, scope)):
            for j, part in enumerate(row):
                if not part:
                    continue
                rows, columns = labels[ranges[i]], labels[ranges[j]]
                found.append((ranges[i], LabelledPart(diagonal_part(part), rows, columns, i == j)))
                if comm.size > 1:
                    entries, ghosts = off_diagonal_part(part)
                    width = (*entries.values.shape, 1)[1]  # BAIJ's block size, or 1 for AIJ.
                    numbers = (width * ghosts[:, None] + np.arange(width)).ravel()
                    columns = values_at(comm, columns, numbers)
                    found.append((ranges[i], LabelledPart(entries, rows, columns, False)))
    return found


def diagonal_part(matrix: PETSc.Mat) -> Entries:
    """Return the CSR arrays for the columns that this rank owns. The matrix must not be a nest."""
    is_split = matrix.getType().startswith("mpi")
    handle = _sequential_parts(matrix)[0] if is_split else c_void_p(matrix.handle)
    return _entries(handle, matrix)[0]


def off_diagonal_part(matrix: PETSc.Mat) -> tuple[Entries, NDArray]:
    """Return the CSR arrays for other ranks' columns, and the global number of each such column.

    The matrix must be MPIAIJ or MPIBAIJ. For MPIBAIJ, rows and columns are counted in blocks.
    """
    _, half, ghosts = _sequential_parts(matrix)
    entries, width = _entries(half, matrix)
    return entries, _as_array(ghosts, width)


def _nonzeros_between_ranks(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """Return the values, local rows and global columns of the off-diagonal part's nonzeros."""
    (starts, columns, values), ghosts = off_diagonal_part(matrix)
    width = (*values.shape, 1)[1]  # BAIJ's block size, or 1 for AIJ.
    k, b, a = (blocks := values.reshape(-1, width, width)).nonzero()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return blocks[k, b, a], width * rows[k] + a, width * ghosts[columns[k]].astype(int) + b


def part_sizes(matrix: PETSc.Mat) -> list[list[int]]:
    """Return two lists: the local heights of a nest's blocks, and their local widths."""
    if matrix.getType() != "nest":
        return [[size] for size in matrix.getLocalSize()]
    with Scope() as scope:
        return [[scope.own(x).getLocalSize() for x in side] for side in matrix.getNestISs()]


def _sequential_parts(matrix: PETSc.Mat) -> tuple[c_void_p, c_void_p, Any]:
    """Return the handles of the diagonal and the off-diagonal part, and a pointer to the ghosts."""
    found = c_void_p(), c_void_p(), POINTER(Int)()
    name = "MatMPIBAIJGetSeqBAIJ" if _is_baij(matrix) else "MatMPIAIJGetSeqAIJ"
    call(name, matrix, *map(byref, found))
    return found


def _entries(sequential: c_void_p, whole: PETSc.Mat) -> tuple[Entries, int]:
    """Return the arrays of a sequential matrix, and its number of columns (for BAIJ, of blocks).

    `sequential` is the handle of `whole` itself, or of its diagonal or off-diagonal part.
    """
    height, width, block = Int(), Int(), whole.getBlockSizes() if _is_baij(whole) else ()
    starts, columns, values = found = POINTER(Int)(), POINTER(Int)(), POINTER(c_double)()
    call("MatGetLocalSize", sequential, byref(height), byref(width))
    if block:
        # Both calls return the matrix's own arrays. The arrays are not restored, because PETSc
        # would count that as a change of the matrix.
        results = map(byref, (height, starts, columns, c_int()))
        call("MatGetRowIJ", sequential, Int(0), False, True, *results)
        call("MatSeqBAIJGetArray", sequential, byref(values))
    else:
        call("MatSeqAIJGetCSRAndMemType", sequential, *map(byref, found), None)
    count = starts[height.value]
    indices = _as_array(starts, height.value + 1), _as_array(columns, count)
    return Entries(*indices, _as_array(values, count, *block)), width.value // (*block, 1)[0]


def _as_array(pointer: Any, *shape: int) -> NDArray:
    """Return a numpy array that shares the memory at a ctypes pointer."""
    return np.ctypeslib.as_array(pointer, shape) if shape[0] else np.empty(shape, pointer._type_)
