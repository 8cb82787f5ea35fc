"""Products of a matrix with this rank's arrays, and with other matrices."""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .arrays import SHIFT, allreduce, any_rank, mpi, random_vector, read, write
from .capi import identity
from .entries import (
    has_consecutive_parts,
    is_aij,
    part_sizes,
    parts_of,
    present_parts,
    sample_checksum,
)
from .matrices import (
    add_to_diagonal,
    as_aij,
    diagonal,
    from_rows,
    restriction_matrix,
    sparse,
    to_rows,
    triplets,
)
from .ownership import Scope

# How far the random terms of a row may happen to cancel.
_CANCELLING = 1e4


def multiply(matrix: PETSc.Mat, values: NDArray, transpose: bool = False) -> NDArray:
    with Scope() as scope:
        x, y = map(scope.own, matrix.createVecs()[:: -1 if transpose else 1])
        write(values.ravel(), x)
        (matrix.multTranspose if transpose else matrix.mult)(x, y)
        return read(y).copy()


def multiply_sparse(matrix: PETSc.Mat, values: NDArray, transpose: bool = False) -> NDArray:
    """Multiply by values that are zero in whole fields, whose parts of a nest are not read."""
    if not has_consecutive_parts(matrix):
        return multiply(matrix, values, transpose)
    outer, inner = (np.cumsum(x) for x in part_sizes(matrix)[:: -1 if transpose else 1])
    result = np.zeros(outer[-1])
    with Scope() as scope:
        table, sums = parts_of(matrix, scope), np.split(result, outer[:-1])
        lines = table if transpose else zip(*table, strict=True)
        for line, piece in zip(lines, np.split(values, inner[:-1]), strict=True):
            for part, total in zip(line, sums, strict=True) if any_rank(mpi(matrix), piece) else ():
                if part:
                    total += multiply(part, piece, transpose)
    return result


def multiply_each(matrix: PETSc.Mat, vectors: list[NDArray]) -> list[NDArray]:
    """Multiply by vectors that share no field, in one pass over the entries."""
    if not is_aij(matrix):
        return [multiply_sparse(matrix, x) for x in vectors]
    with Scope() as scope:
        sizes = matrix.getSizes()[1], (None, len(vectors))
        columns = scope.own(PETSc.Mat().createDense(sizes, comm=matrix.comm)).setUp()
        columns.getDenseArray().T[:] = vectors
        columns.assemble()
        return [x.copy() for x in scope.own(matrix.matMult(columns)).getDenseArray().T]


def energy(matrix: PETSc.Mat, values: NDArray) -> float:
    """Return vᵀAv."""
    return allreduce(mpi(matrix), values.ravel() @ multiply(matrix, values))


def is_symmetric(matrix: PETSc.Mat, free: NDArray) -> bool:
    """Whether it is in these rows and columns, each row to within rounding of its own terms."""
    probe = random_vector(mpi(matrix), len(free)) * free
    images = [multiply(matrix, probe, transpose) * free for transpose in (False, True)]
    terms = np.abs(images[0]) + np.abs(diagonal(matrix))
    return not any_rank(mpi(matrix), np.abs(images[0] - images[1]) > SHIFT * terms * _CANCELLING)


def galerkin(matrix: PETSc.Mat, basis: PETSc.Mat, block_size: int = 1) -> PETSc.Mat:
    """Return PᵀAP, with a unit diagonal where P has an empty column."""
    return detach(matrix.ptap(basis), block_size)


def block_in(matrix: PETSc.Mat, basis: PETSc.Mat) -> PETSc.Mat:
    """Return `galerkin` for a P with many empty rows, without reading those rows of A."""
    with Scope() as scope:
        rows = scope.own(matmul(scope.own(basis.transpose(PETSc.Mat())), matrix))
        return detach(matmul(rows, basis), 1)


def projected(matrix: PETSc.Mat, basis: PETSc.Mat) -> PETSc.Mat:
    """Return PᵀAP as a plain matrix, for any readable A."""
    with Scope() as scope:
        return scope.own(as_aij(matrix, scope).ptap(basis)).duplicate(copy=True)


def matmul(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Return the product as a plain matrix, which does not keep its factors alive."""
    if left.comm.size == 1 and is_aij(left) and is_aij(right):  # scipy is the faster.
        local = to_rows(left, copy=False) @ to_rows(right, copy=False)
        return from_rows(mpi(left), local, right.getLocalSize()[1])
    with Scope() as scope:
        return scope.own(left.matMult(right)).duplicate(copy=True)


def detach(product: PETSc.Mat, block_size: int) -> PETSc.Mat:
    """Replace a product by a copy, which frees its factors, with a unit diagonal in empty rows."""
    with Scope() as scope:
        result = scope.own(product).duplicate(copy=True)
    add_to_diagonal(result, diagonal(result) == 0)
    result.setBlockSize(block_size)
    return result


def gram(
    matrix: PETSc.Mat,
    rows: Sequence[NDArray],
    values: Sequence[NDArray],
    basis: PETSc.Mat | None = None,
) -> NDArray:
    """Return vᵢᵀAvⱼ on every rank, where vᵢ has values[i] on rows[i] and is zero elsewhere.

    With a `basis` Z, the rows are Z's columns and the matrix is ZᵀAZ.
    """
    comm, count = mpi(matrix), len(rows)
    shape = (basis or matrix).getLocalSize()[1], 0 if comm.rank else count
    columns = np.repeat(np.arange(count), [len(field) for field in rows])
    with Scope() as scope:
        probes = scope.own(
            sparse(comm, shape, np.concatenate(rows), columns, np.concatenate(values))
        )
        if basis is not None:
            probes = scope.own(basis.matMult(probes))
        i, j, entries = triplets(scope.own(matrix.ptap(probes)))
    table = np.zeros((count, count))
    table[i, j] = entries
    return allreduce(comm, table)


def null_space_checksums(matrix: PETSc.Mat) -> tuple:
    """Return a value that differs whenever the matrix's left or right null space does."""
    sums: list[object] = []
    with Scope() as scope:
        for space in map(scope.own, (matrix.getNullSpace(), matrix.getTransposeNullSpace())):
            vectors = map(scope.own, space.getVecs()) if space else ()
            local = [int(read(x).view(np.uint64).sum()) for x in vectors]
            sums.append(
                (space.hasConstant(), *map(mpi(matrix).allreduce, local)) if space else None
            )
    return tuple(sums)


def version(matrix: PETSc.Mat) -> int:
    """Return a checksum that changes whenever the matrix does, and is the same on all ranks."""
    comm = mpi(matrix)
    with Scope() as scope:  # A nest's own state does not follow its parts.
        parts = present_parts(matrix, scope)
        if all("aij" in part.getType() or part.getType().endswith("dense") for part in parts):
            signs = *((identity(part), part.stateGet()) for part in parts), sample_checksum(matrix)
        else:  # Nor does a shell's follow what it stands for, so only a product can tell.
            image = multiply(matrix, random_vector(comm, matrix.getLocalSize()[1]))
            signs = (zlib.crc32(image.tobytes()),)
    return comm.allreduce(hash((comm.rank, identity(matrix), *signs)))


def cell_blocks(matrix: PETSc.Mat, rows: NDArray, columns: NDArray) -> NDArray:
    """Return each cell's dense block, from its global rows and columns. Those of −1 give zeros."""
    wanted, places = np.unique(rows, return_inverse=True)
    i, j = np.broadcast_arrays(places.reshape(rows.shape)[:, :, None], columns[:, None, :])
    with Scope() as scope:
        R = scope.own(restriction_matrix(mpi(matrix), wanted, matrix.getLocalSize()[0]))
        local = to_rows(scope.own(matmul(R, matrix)))
    entries = local[i.ravel(), j.ravel().clip(0)] if i.size else np.zeros(0)
    return np.asarray(entries).reshape(i.shape) * (j >= 0)
