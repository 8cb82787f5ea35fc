"""Products of a distributed matrix with numpy arrays and with other matrices.

An array holds this rank's part of a vector. The module also has the tests that are made of such
products: whether a matrix is symmetric, and whether it has changed.
"""

import zlib
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import sparse_product
from .arrays import SHIFT, allreduce, any_rank, mpi, random_vector, read, write
from .capi import identity
from .entries import (
    diagonal_part,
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

# In a product with a random vector, the terms of a row may cancel by chance. The tolerance of
# `is_symmetric` allows for a row's sum being this many times smaller than its terms.
_CANCELLATION_MARGIN = 1e4


def multiply(matrix: PETSc.Mat, values: NDArray, transpose: bool = False) -> NDArray:
    """Return the local part of Ax, or of Aᵀx, where `values` is the local part of x."""
    with Scope() as scope:
        x, y = map(scope.own, matrix.createVecs()[:: -1 if transpose else 1])
        write(values.ravel(), x)
        (matrix.multTranspose if transpose else matrix.mult)(x, y)
        return read(y).copy()


def multiply_sparse(matrix: PETSc.Mat, values: NDArray, transpose: bool = False) -> NDArray:
    """Return the same as `multiply`, faster if the vector is zero in whole fields.

    If the matrix is a nest, the blocks that would multiply such a field are skipped.
    """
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
    """Return the product of the matrix with each of `vectors`.

    An AIJ matrix is read only once for all of them. So is a nest, provided that no two vectors are
    nonzero in the same field.
    """
    if not is_aij(matrix):
        return [multiply_sparse(matrix, x) for x in vectors]
    with Scope() as scope:
        sizes = matrix.getSizes()[1], (None, len(vectors))
        columns = scope.own(PETSc.Mat().createDense(sizes, comm=matrix.comm)).setUp()
        columns.getDenseArray().T[:] = vectors
        columns.assemble()
        return [x.copy() for x in scope.own(matrix.matMult(columns)).getDenseArray().T]


def energy(matrix: PETSc.Mat, values: NDArray) -> float:
    """Return vᵀAv, where `values` is the local part of v."""
    return allreduce(mpi(matrix), values.ravel() @ multiply(matrix, values))


def is_symmetric(matrix: PETSc.Mat, free: NDArray) -> bool:
    """Return whether the submatrix of the rows and columns in the mask `free` is symmetric.

    For a random x, Ax and Aᵀx must agree in each row to 1e-6 of |Ax| + |diag A| in that row. So
    rows of very different scales are tested equally well.
    """
    probe = random_vector(mpi(matrix), len(free), "symmetry") * free
    images = [multiply(matrix, probe, transpose) * free for transpose in (False, True)]
    terms = np.abs(images[0]) + np.abs(diagonal(matrix))
    return not any_rank(
        mpi(matrix), np.abs(images[0] - images[1]) > SHIFT * terms * _CANCELLATION_MARGIN
    )


def galerkin(matrix: PETSc.Mat, basis: PETSc.Mat, block_size: int = 1) -> PETSc.Mat:
    """Return PᵀAP for P = `basis`, with a one on the diagonal where P has an empty column."""
    return detach(matrix.ptap(basis), block_size)


def block_in(matrix: PETSc.Mat, basis: PETSc.Mat) -> PETSc.Mat:
    """Return the same as `galerkin`, faster if most rows of P = `basis` are empty.

    The product is formed as (PᵀA)P, which does not read the corresponding rows of A.
    """
    with Scope() as scope:
        rows = scope.own(matmul(scope.own(basis.transpose(PETSc.Mat())), matrix))
        return detach(matmul(rows, basis), 1)


def projected(matrix: PETSc.Mat, basis: PETSc.Mat) -> PETSc.Mat:
    """Return PᵀAP for P = `basis` and an A of any assembled format. Empty rows stay empty."""
    with Scope() as scope:
        return scope.own(as_aij(matrix, scope).ptap(basis)).duplicate(copy=True)


def matmul(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Return the product of two matrices, as a matrix that holds no reference to either."""
    if left.comm.size == 1 and is_aij(left) and is_aij(right):  # Our kernel is faster than PETSc's.
        shape = left.getSize()[0], right.getSize()[1]
        entries = sparse_product(diagonal_part(left), diagonal_part(right), shape[1])
        local = scipy.sparse.csr_matrix(entries[::-1], shape)
        local.has_sorted_indices = True
        return from_rows(mpi(left), local, shape[1])
    with Scope() as scope:
        return scope.own(left.matMult(right)).duplicate(copy=True)


def detach(product: PETSc.Mat, block_size: int) -> PETSc.Mat:
    """Destroy the result of a PETSc matrix product, and return a copy with this block size.

    PETSc's result holds references to its operands, and the copy does not. Zeros on the diagonal of
    the copy are replaced by ones.
    """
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
    """Return the small dense matrix of all products vᵢᵀAvⱼ, the same on every rank.

    The vector vᵢ has `values[i]` in the local rows `rows[i]`, and is zero elsewhere. If a `basis` Z
    is given, ZᵀAZ takes the place of A, and `rows` refers to the columns of Z.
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
    """Return checksums of the matrix's right and left null spaces, to detect a change of either."""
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
    # The state counter of a nest does not change when one of its submatrices does.
    with Scope() as scope:
        parts = present_parts(matrix, scope)
        if all("aij" in part.getType() or part.getType().endswith("dense") for part in parts):
            indicators = (
                *((identity(part), part.stateGet()) for part in parts),
                sample_checksum(matrix),
            )
        else:
            # The state counter of a shell matrix does not change with the operator that it
            # applies, so only a product can show a change.
            image = multiply(matrix, random_vector(comm, matrix.getLocalSize()[1], "checksum"))
            indicators = (zlib.crc32(image.tobytes()),)
    return comm.allreduce(hash((comm.rank, identity(matrix), *indicators)))


def cell_blocks(matrix: PETSc.Mat, rows: NDArray, columns: NDArray) -> NDArray:
    """Return the dense submatrix of each cell, as an array indexed by cell, row and column.

    `rows[c]` and `columns[c]` have the global numbers for cell c. A number of −1 gives zeros.
    """
    wanted, places = np.unique(rows, return_inverse=True)
    i, j = np.broadcast_arrays(places.reshape(rows.shape)[:, :, None], columns[:, None, :])
    with Scope() as scope:
        R = scope.own(restriction_matrix(mpi(matrix), wanted, matrix.getLocalSize()[0]))
        local = to_rows(scope.own(matmul(R, matrix)))
    entries = local[i.ravel(), j.ravel().clip(0)] if i.size else np.zeros(0)
    return np.asarray(entries).reshape(i.shape) * (j >= 0)
