"""Gathering and scattering vector entries, and the Krylov method's fused vector operations.

An array of `rows` has 32-bit indices into a vector, where −1 marks an entry to skip. The `parts` of
a vector are slices of it, usually one for each field.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .library import call, require


def take(values: NDArray, rows: NDArray, out: NDArray | None = None) -> NDArray:
    """Return values[rows], with zero wherever the row is −1."""
    out = np.empty(rows.size) if out is None else out
    require(out.size == rows.size, "an entry of the result for each row")
    return _move("take", rows, values.size, values, out)


def put(values: NDArray, rows: NDArray, out: NDArray) -> NDArray:
    """Set out[rows] to the values, skipping rows of −1, and return `out`."""
    require(values.size == rows.size, "a value for each row")
    return _move("put", rows, out.size, values, out)


def _move(name: str, rows: NDArray, length: int, values: NDArray, out: NDArray) -> NDArray:
    beyond, values = np.zeros(1, np.int64), np.ascontiguousarray(values, float)
    call(name, "int i4 int f8 f8 i8", rows.size, rows, length, values, out, beyond)
    require(not beyond[0], "rows within the vector")
    return out


def subtract_and_dot(
    x: NDArray, weights: NDArray, vectors: NDArray, parts: Sequence[slice]
) -> NDArray:
    """Subtract `weights @ vectors` from x in place, as in a step of Gram–Schmidt.

    Return an array whose entry (k, j) is the dot product of the updated x with `vectors[j]`, taken
    over the slice `parts[k]`.
    """
    dots, weights = np.zeros((len(parts), len(vectors))), np.ascontiguousarray(weights)
    require(vectors.shape == (weights.size, x.size), "vectors as long as x, and a weight for each")
    for part, found in zip(parts, dots, strict=True):
        require(0 <= part.start <= part.stop <= x.size, "parts within the vector")
        arguments = *vectors.shape, vectors, weights, part.start, part.stop, x, found
        call("subtract_and_dot", "int int f8 f8 int int f8 f8", *arguments)
    return dots


def squares_of_sums(
    vectors: NDArray, sizes: NDArray, y: NDArray, z: NDArray | None, parts: Sequence[slice]
) -> NDArray:
    """Return squared 2-norms of sums of vectors, without forming the sums.

    Row k of the result has norms over the slice `parts[k]`: ‖x + y + z‖² for each x in `vectors`,
    followed by ‖sizes + |y|‖², where `sizes` is another vector and |y| is taken entry by entry. If
    z is None, it counts as zero. The parts must be consecutive, and cover the vectors.
    """
    ends = np.array([part.stop for part in parts], np.int64)
    lengths = {vectors.shape[1], ends[-1], *(x.size for x in (sizes, y, z) if x is not None)}
    require(len(lengths) == 1 and (np.diff(ends) >= 0).all(), "parts that partition the vectors")
    squares = np.zeros((len(ends), len(vectors) + 1))
    arguments = len(ends), ends, len(vectors), vectors, sizes, y, z, squares
    call("squares_of_sums", "int i8 int f8 f8 f8 f8 f8", *arguments)
    return squares
