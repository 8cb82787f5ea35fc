"""Reading the entries of AIJ and BAIJ matrices, and of nests of them, without a copy."""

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

_SAMPLE = 1000


# The subtypes keep the arrays of their base type on the host, which those for GPUs may not.
_READABLE = re.compile(r"(seq|mpi)(aij(perm|sell|mkl|crl)?|baij(mkl)?)")


def is_aij(matrix: PETSc.Mat) -> bool:
    """Return whether the matrix is plain AIJ, of the kind that we make on its communicator.

    PETSc's products and sums fail on some subtypes, and on an MPIAIJ beside a SeqAIJ on one rank.
    """
    if matrix.comm.size == 1 or matrix.getType() != "mpiaij":
        return matrix.getType() == "seqaij"
    with Scope() as scope:
        return scope.own(matrix.getDiagonalBlock()).getType() == "seqaij"


def parts_of(matrix: PETSc.Mat, scope: Scope) -> list[list[PETSc.Mat | None]]:
    """Return a nest's table, or one with just the matrix."""
    if matrix.getType() != "nest":
        return [[matrix]]
    height, width = map(range, matrix.getNestSize())
    return [[scope.own(matrix.getNestSubMatrix(i, j)) or None for j in width] for i in height]


def present_parts(matrix: PETSc.Mat, scope: Scope) -> list[PETSc.Mat]:
    return [part for row in parts_of(matrix, scope) for part in row if part]


def is_readable(matrix: PETSc.Mat) -> bool:
    """Whether the functions here serve it. A nest's parts must follow each other on each rank."""
    with Scope() as scope:
        if not all(map(_has_arrays, present_parts(matrix, scope))):
            return False
    return matrix.getType() != "nest" or has_consecutive_parts(matrix)


def has_consecutive_parts(matrix: PETSc.Mat) -> bool:
    """Return whether the matrix is a nest whose parts follow each other on every rank."""
    if matrix.getType() != "nest":
        return False
    with Scope() as scope:
        indices = [
            np.concatenate([scope.own(x).indices for x in side]) for side in matrix.getNestISs()
        ]
    comm, sizes = mpi(matrix), matrix.getLocalSize()
    in_turn = [
        np.array_equal(x, numbering(comm, (n,))) for x, n in zip(indices, sizes, strict=True)
    ]
    return not any_rank(comm, not all(in_turn))


def stored_entries(matrix: PETSc.Mat) -> float:
    """Return their number on all ranks, which is infinite for a format that does not tell."""
    with Scope() as scope:
        parts = present_parts(matrix, scope)
        return sum(x.getInfo()["nz_used"] if _has_arrays(x) else np.inf for x in parts)


def sample_checksum(matrix: PETSc.Mat) -> int:
    """Return that of a few local entries, which shows a program's writing into the arrays."""
    checksum = 0
    with Scope() as scope:
        for part in filter(_has_arrays, present_parts(matrix, scope)):
            values = diagonal_part(part).values.ravel()
            checksum = zlib.crc32(values[:: 1 + len(values) // _SAMPLE].tobytes(), checksum)
    return checksum


def _has_arrays(matrix: PETSc.Mat) -> bool:
    return bool(_READABLE.fullmatch(matrix.getType()))


def _has_blocks(matrix: PETSc.Mat) -> bool:
    return "baij" in matrix.getType()


def within_rank(matrix: PETSc.Mat) -> Nest:
    """Return the matrix's own arrays for this rank's columns, to read while it is unchanged."""
    with Scope() as scope:
        parts = [[x and diagonal_part(x) for x in row] for row in parts_of(matrix, scope)]
    return Nest(parts, *part_sizes(matrix))


def between_ranks(matrix: PETSc.Mat) -> tuple[Any, NDArray]:
    """Return a copy of the other columns in scipy's CSR, and the global numbers of these."""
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
    """Return all arrays that hold this rank's rows of a square matrix, each with its local rows.

    `labels` has the field of each of this rank's rows.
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
                    width = (*entries.values.shape, 1)[1]
                    numbers = (width * ghosts[:, None] + np.arange(width)).ravel()
                    columns = values_at(comm, columns, numbers)
                    found.append((ranges[i], LabelledPart(entries, rows, columns, False)))
    return found


def diagonal_part(matrix: PETSc.Mat) -> Entries:
    """Return the arrays for this rank's columns of a matrix that is no nest."""
    is_split = matrix.getType().startswith("mpi")
    return _entries(_halves(matrix)[0] if is_split else c_void_p(matrix.handle), matrix)[0]


def off_diagonal_part(matrix: PETSc.Mat) -> tuple[Entries, NDArray]:
    """Return those for the other ranks' columns, and the global numbers of these."""
    _, half, ghosts = _halves(matrix)
    entries, width = _entries(half, matrix)
    return entries, _viewed(ghosts, width)


def _nonzeros_between_ranks(matrix: PETSc.Mat) -> tuple[NDArray, NDArray, NDArray]:
    """Return values, local rows and global columns."""
    (starts, columns, values), ghosts = off_diagonal_part(matrix)
    width = (*values.shape, 1)[1]
    k, b, a = (blocks := values.reshape(-1, width, width)).nonzero()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return blocks[k, b, a], width * rows[k] + a, width * ghosts[columns[k]].astype(int) + b


def part_sizes(matrix: PETSc.Mat) -> list[list[int]]:
    """Return this rank's heights of the parts, and their widths."""
    if matrix.getType() != "nest":
        return [[size] for size in matrix.getLocalSize()]
    with Scope() as scope:
        return [[scope.own(x).getLocalSize() for x in side] for side in matrix.getNestISs()]


def _halves(matrix: PETSc.Mat) -> tuple[c_void_p, c_void_p, Any]:
    found = c_void_p(), c_void_p(), POINTER(Int)()
    name = "MatMPIBAIJGetSeqBAIJ" if _has_blocks(matrix) else "MatMPIAIJGetSeqAIJ"
    call(name, matrix, *map(byref, found))
    return found


def _entries(sequential: c_void_p, whole: PETSc.Mat) -> tuple[Entries, int]:
    """Also return the number of columns, in blocks."""
    height, width, block = Int(), Int(), whole.getBlockSizes() if _has_blocks(whole) else ()
    starts, columns, values = found = POINTER(Int)(), POINTER(Int)(), POINTER(c_double)()
    call("MatGetLocalSize", sequential, byref(height), byref(width))
    if block:  # Both give the matrix's own arrays, and giving them back would count as a change.
        results = map(byref, (height, starts, columns, c_int()))
        call("MatGetRowIJ", sequential, Int(0), False, True, *results)
        call("MatSeqBAIJGetArray", sequential, byref(values))
    else:
        call("MatSeqAIJGetCSRAndMemType", sequential, *map(byref, found), None)
    count = starts[height.value]
    indices = _viewed(starts, height.value + 1), _viewed(columns, count)
    return Entries(*indices, _viewed(values, count, *block)), width.value // (*block, 1)[0]


def _viewed(pointer: Any, *shape: int) -> NDArray:
    return np.ctypeslib.as_array(pointer, shape) if shape[0] else np.empty(shape, pointer._type_)
