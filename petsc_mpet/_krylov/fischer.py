"""Starting each solve from the best combination of earlier corrections.

This is Fischer's projection, with the preconditioned operator: for each correction d, GMRES has
found BAd already. The combination then minimises the very norm that the convergence test takes,
and its residual costs no product. PETSc's KSPGuess works on the true residual, in which one
equation hides the others.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .system import System

# The fraction of the pairs that is kept when the history is full.
_KEPT = 2 / 3
# Directions that add less than this to the span of the others add only rounding.
_INDEPENDENT = 1e-6


class FischerGuess:
    """At most `capacity` pairs (d, BAd)."""

    def __init__(self, capacity: int, system: System) -> None:
        self.count = 0
        self._corrections, self._images = np.empty((2, capacity, len(system.free)))
        self._gram = np.zeros((len(system.fields), capacity, capacity))
        # Row k has the latest solution but k, as a combination of the corrections.
        self._solutions = np.zeros((int(_KEPT * capacity), capacity))

    def project(self, system: System, z: NDArray, allowed: NDArray) -> tuple[NDArray, NDArray]:
        """Begin a solve: return the correction that leaves the least of z, and what it leaves."""
        if self._solutions[0].any():
            self._solutions = np.roll(self._solutions, 1, axis=0)
            self._solutions[0] = 0
        k = self.count
        weights = allowed**-2.0
        basis = self._orthonormal(weights)
        combination = basis @ (weights @ system.dots(self._images[:k], z) @ basis)
        self._solutions[0, :k] += combination
        return combination @ self._corrections[:k], z - combination @ self._images[:k]

    def add(self, system: System, correction: NDArray, image: NDArray, allowed: NDArray) -> None:
        if self.count == len(self._images):
            self._compress(allowed**-2.0)
        k = self.count
        self._corrections[k], self._images[k], self._solutions[0, k] = correction, image, 1
        products = system.dots(self._images[: k + 1], image)
        self._gram[:, k, : k + 1] = self._gram[:, : k + 1, k] = products
        self.count += 1

    def _weighted_gram(self, weights: NDArray) -> NDArray:
        return np.tensordot(weights, self._gram[:, : self.count, : self.count], 1)

    def _orthonormal(self, weights: NDArray) -> NDArray:
        """Return combinations, as columns, whose images are orthonormal."""
        gram = self._weighted_gram(weights)
        lengths = np.sqrt(gram.diagonal())
        spectrum, directions = np.linalg.eigh(gram / np.outer(lengths, lengths))
        kept = spectrum > _INDEPENDENT**2
        return directions[:, kept] / np.sqrt(spectrum[kept]) / lengths[:, None]

    def _compress(self, weights: NDArray) -> None:
        """Keep the span of the latest solutions alone."""
        basis = self._orthonormal(weights)
        coordinates = basis.T @ self._weighted_gram(weights) @ self._solutions.T
        span, triangle = np.linalg.qr(coordinates)
        change = (basis @ span).T
        k = self.count = len(change)
        for vectors in self._corrections, self._images:
            for part in np.array_split(vectors, 16, axis=1):  # In parts, to need little memory.
                part[:k] = change @ part
        self._gram[:, :k, :k] = change @ self._gram @ change.T
        self._solutions[:] = 0
        self._solutions[:, :k] = triangle.T


def least_residual(
    system: System, corrections: Sequence[NDArray], r: NDArray, weights: NDArray
) -> NDArray:
    """Return the combination of whole corrections that leaves the least of a true residual.

    After a change of the operator their images are lost, and this costs no application of the PC.
    """
    directions = np.array([system.reduce(x) * system.free for x in corrections])
    columns = np.array([*map(system.multiply, directions), r]) * weights
    triangle = np.vstack(system.comm.allgather(np.linalg.qr(columns.T, mode="r")))
    lengths = np.linalg.norm(triangle[:, :-1], axis=0).clip(np.finfo(float).tiny)
    if not np.isfinite(triangle).all():
        raise FloatingPointError
    combination = np.linalg.lstsq(triangle[:, :-1] / lengths, triangle[:, -1], _INDEPENDENT**2)[0]
    return combination / lengths @ directions
