"""Products of a matrix with this rank's arrays, and with other matrices."""

import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .arrays import SHIFT, allreduce, any_rank, mpi, random_vector, read, write
from .capi import identity
from .entries import present_parts, sample_checksum
from .matrices import add_to_diagonal, as_aij, diagonal, sparse, triplets
from .ownership import Scope

# How far the random terms of a row may happen to cancel.
_CANCELLING = 1e4


def multiply(matrix: PETSc.Mat, values: NDArray, transpose: bool = False) -> NDArray:
    with Scope() as scope:
        x, y = map(scope.own, matrix.createVecs()[:: -1 if transpose else 1])
        write(values.ravel(), x)
        (matrix.multTranspose if transpose else matrix.mult)(x, y)
        return read(y).copy()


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


def projected(matrix: PETSc.Mat, basis: PETSc.Mat) -> PETSc.Mat:
    """Return PᵀAP as a plain matrix, for any readable A."""
    with Scope() as scope:
        return scope.own(as_aij(matrix, scope).ptap(basis)).duplicate(copy=True)


def matmul(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """Return the product as a plain matrix, which does not keep its factors alive."""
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


def version(matrix: PETSc.Mat) -> tuple:
    """Return what changes whenever the matrix does."""
    with Scope() as scope:  # A nest's own state does not follow its parts.
        parts = present_parts(matrix, scope)
        if all(part.getType().endswith(("aij", "dense")) for part in parts):
            states = [(identity(part), part.stateGet()) for part in parts]
            return identity(matrix), states, sample_checksum(matrix)
    # Nor does a shell's follow what it stands for, so only a product can tell.
    comm = mpi(matrix)
    image = multiply(matrix, random_vector(comm, matrix.getLocalSize()[1]))
    return identity(matrix), comm.allreduce(zlib.crc32(image.tobytes()))
