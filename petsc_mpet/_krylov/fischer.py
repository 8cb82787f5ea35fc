"""An initial guess from the best combination of the corrections of earlier solves.

This is Fischer's projection method, applied to BA, where A is the operator and B the
preconditioner. A correction d is a vector that GMRES has added to an iterate, and GMRES has also
found its image BAd. The combination minimises the preconditioned residual z in the norm of the
convergence test, and the stored images give the remaining z without a matrix product. PETSc's
KSPGuess minimises the true residual instead, in which the equation with the largest numbers hides
the others.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .system import System

# The fraction of the pairs that is kept when the history is full.
_KEPT = 2 / 3
# A unit vector that is closer than this to the span of the others adds only rounding error.
_INDEPENDENT = 1e-6
# The history is compressed in this many slices, so that the temporary array is small.
_SLICES = 16


class FischerGuess:
    """A history of at most `capacity` pairs of a correction d and its image BAd.

    In the methods, `allowed` has each field's limit on z. It defines the norm that is minimised:
    ‖z‖² = Σ (‖zᶠ‖ / allowedᶠ)², summed over the fields f.
    """

    def __init__(self, capacity: int, system: System) -> None:
        self.count = 0
        self._corrections, self._images = np.empty((2, capacity, len(system.free)))
        self._gram = np.zeros((len(system.fields), capacity, capacity))
        # Row k has the coefficients that combine the stored corrections into the total correction
        # of the solve k solves ago.
        self._solutions = np.zeros((int(_KEPT * capacity), capacity))

    def project(self, system: System, z: NDArray, allowed: NDArray) -> tuple[NDArray, NDArray]:
        """Begin a solve: return the combination that minimises z, and the z that remains."""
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
        """Store a correction of the present solve with its image, compressing a full history."""
        if self.count == len(self._images):
            self._compress(system, allowed**-2.0)
        k = self.count
        self._corrections[k], self._images[k], self._solutions[0, k] = correction, image, 1
        products = system.dots(self._images[: k + 1], image)
        self._gram[:, k, : k + 1] = self._gram[:, : k + 1, k] = products
        self.count += 1

    def _weighted_gram(self, weights: NDArray) -> NDArray:
        return np.tensordot(weights, self._gram[:, : self.count, : self.count], 1)

    def _orthonormal(self, weights: NDArray) -> NDArray:
        """Return combinations of the pairs, as columns, whose images are orthonormal."""
        gram = self._weighted_gram(weights)
        lengths = np.sqrt(gram.diagonal())
        eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
        kept = eigenvalues > _INDEPENDENT**2
        return eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]) / lengths[:, None]

    def _compress(self, system: System, weights: NDArray) -> None:
        """Replace the pairs by a basis of the span of the latest solves' total corrections."""
        basis = self._orthonormal(weights)
        coordinates = basis.T @ self._weighted_gram(weights) @ self._solutions.T
        span, triangle = np.linalg.qr(coordinates)
        change = (basis @ span).T
        k = self.count = len(change)
        for vectors in self._corrections, self._images:
            for part in np.array_split(vectors, _SLICES, axis=1):
                part[:k] = change @ part
        # Transforming the old Gram matrix would lose all digits where the images nearly cancel.
        for j, image in enumerate(self._images[:k]):
            self._gram[:, j, :k] = system.dots(self._images[:k], image)
        self._solutions[:] = 0
        self._solutions[:, :k] = triangle.T


def least_residual(
    system: System, corrections: Sequence[NDArray], r: NDArray, weights: NDArray
) -> NDArray:
    """Return the combination of `corrections` that minimises the weighted true residual.

    This replaces the projection after the operator has changed, when the images BAd are no longer
    valid. It costs one product for each correction and no application of the preconditioner. The
    corrections have all of this rank's rows. The least-squares problem is solved by a QR
    factorization on each rank, followed by a solve with the gathered triangular factors.
    """
    directions = np.array([system.reduce(x) * system.free for x in corrections])
    columns = np.array([*map(system.multiply, directions), r]) * weights
    triangle = np.vstack(system.comm.allgather(np.linalg.qr(columns.T, mode="r")))
    lengths = np.linalg.norm(triangle[:, :-1], axis=0).clip(np.finfo(float).tiny)
    if not np.isfinite(triangle).all():
        raise FloatingPointError
    combination = np.linalg.lstsq(triangle[:, :-1] / lengths, triangle[:, -1], _INDEPENDENT**2)[0]
    return combination / lengths @ directions
