"""Moving and combining vectors. Rows are 32-bit integers, and −1 is no row."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .library import call, require


def take(values: NDArray, rows: NDArray, out: NDArray | None = None) -> NDArray:
    """Return values[rows], and zero where there is no row."""
    out = np.empty(rows.size) if out is None else out
    require(out.size == rows.size, "an entry of the result for each row")
    return _move("take", rows, values.size, values, out)


def put(values: NDArray, rows: NDArray, out: NDArray) -> NDArray:
    """Set out[rows] to the values, and return `out`."""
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
    """Subtract weights @ vectors from x, and return the vectors' products with it in each part."""
    dots, weights = np.zeros((len(parts), len(vectors))), np.ascontiguousarray(weights)
    require(vectors.shape == (weights.size, x.size), "a weight for each vector, as long as x")
    for part, found in zip(parts, dots, strict=True):
        require(0 <= part.start <= part.stop <= x.size, "parts within the vector")
        arguments = *vectors.shape, vectors, weights, part.start, part.stop, x, found
        call("subtract_and_dot", "int int f8 f8 int int f8 f8", *arguments)
    return dots


def squares_of_sums(
    vectors: NDArray, sizes: NDArray, y: NDArray, z: NDArray | None, parts: Sequence[slice]
) -> NDArray:
    """Return, in a row for each part, ‖x + y + z‖² for each of the vectors and ‖sizes + |y|‖²."""
    ends = np.array([part.stop for part in parts], np.int64)
    lengths = {vectors.shape[1], ends[-1], *(x.size for x in (sizes, y, z) if x is not None)}
    require(len(lengths) == 1 and (np.diff(ends) >= 0).all(), "parts that share out the vectors")
    squares = np.zeros((len(ends), len(vectors) + 1))
    arguments = len(ends), ends, len(vectors), vectors, sizes, y, z, squares
    call("squares_of_sums", "int i8 int f8 f8 f8 f8 f8", *arguments)
    return squares
