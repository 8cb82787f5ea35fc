"""Moving and combining vectors. Rows are 32-bit integers, and −1 is no row."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .library import call


def take(values: NDArray, rows: NDArray, out: NDArray | None = None) -> NDArray:
    """Return values[rows], and zero where there is no row."""
    out = np.empty(rows.size) if out is None else out
    call("take", "int i4 f8 f8", rows.size, rows, np.ascontiguousarray(values, float), out)
    return out


def put(values: NDArray, rows: NDArray, out: NDArray) -> NDArray:
    """Set out[rows] to the values, and return `out`."""
    call("put", "int i4 f8 f8", rows.size, rows, np.ascontiguousarray(values, float), out)
    return out


def subtract_and_dot(
    x: NDArray, weights: NDArray, vectors: NDArray, parts: Sequence[slice]
) -> NDArray:
    """Subtract weights @ vectors from x, and return the vectors' products with it in each part."""
    dots, weights = np.zeros((len(parts), len(vectors))), np.ascontiguousarray(weights)
    for part, found in zip(parts, dots, strict=True):
        arguments = *vectors.shape, vectors, weights, part.start, part.stop, x, found
        call("subtract_and_dot", "int int f8 f8 int int f8 f8", *arguments)
    return dots
