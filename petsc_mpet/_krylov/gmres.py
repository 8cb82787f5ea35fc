"""One cycle of left-preconditioned GMRES, in a norm that weighs each field by what it needs.

PETSc's GMRES has one 2-norm, in which the field with the largest numbers hides the others. The
right weights come only with the solution, so this one keeps each field's Gram matrix of the
basis. The weights can then change at every step, and every field's norms cost nothing.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._kernels import subtract_and_dot
from .._petsc import allreduce
from .system import System

# A Gram matrix holds squares, so it resolves half the digits of what it is made from.
_RESOLVED = 1e6
# A new basis vector that is this small a part of its image is rounding.
_INVARIANT = 1e-12
# A least residual cannot grow with the basis, until rounding has the upper hand.
_GROWN = 1.01


class ArnoldiCycle:
    """Corrections Vy to an iterate whose preconditioned residual is z, with BAV = VH."""

    def __init__(
        self, system: System, z: NDArray, origins: NDArray, allowed: NDArray, length: int
    ) -> None:
        """The rows of `origins` are the vectors that the correction adds to."""
        self._system, self._origins, self._first_allowed = system, origins, allowed
        self.steps, self._length = 0, length
        count = len(allowed)
        self._basis = np.empty((length + 1, len(z)))
        self._gram = np.zeros((count, length + 1, length + 1))
        self._along_origins = np.zeros((count, len(origins), length + 1))
        self._origin_squares = np.transpose([system.dots(x, x) for x in origins])
        self._hessenberg = np.zeros((length + 1, length))
        # Row j holds the coefficients after j steps.
        self._corrections, self._residuals = np.zeros((2, length + 1, length + 1))
        self._residuals[0, 0] = self._append(z.copy(), np.zeros(0))
        self._exhausted = False
        self._largest_terms = np.maximum(self._origin_squares, self.residual_norms()[:, None] ** 2)

    def step(self, allowed: NDArray) -> None:
        """Extend the basis, and minimise the residual relative to what each field is allowed."""
        k, system = self.steps + 1, self._system
        image = system.precondition(system.multiply(self._basis[k - 1]))
        weights = self._first_allowed**-2.0
        products = weights @ system.dots(self._basis[:k], image)
        if not np.isfinite(products).all():
            raise FloatingPointError
        # With the Gram matrix, one projection is as good as Gram–Schmidt done twice.
        column = np.linalg.solve(np.tensordot(weights, self._gram[:, :k, :k], 1), products)
        remainder = self._append(image, column)
        self._hessenberg[: k + 1, k - 1] = *column, remainder
        self._exhausted = bool(remainder <= _INVARIANT * np.linalg.norm(column))
        self.steps = k

        gram = np.tensordot(allowed**-2.0, self._gram[:, : k + 1, : k + 1], 1)
        spectrum, directions = scipy.linalg.eigh(gram)
        root = np.sqrt(spectrum.clip(np.finfo(float).eps * spectrum[-1]))[:, None] * directions.T
        hessenberg, first = self._hessenberg[: k + 1, :k], self._residuals[0, : k + 1]
        Q, R = np.linalg.qr(root @ hessenberg)
        if R.diagonal().all():
            self._corrections[k, :k] = scipy.linalg.solve_triangular(R, Q.T @ root @ first)
        self._residuals[k, : k + 1] = first - hessenberg @ self._corrections[k, :k]
        before, after = np.linalg.norm(
            self._norms(self._residuals[k - 1 : k + 1]) / allowed, axis=1
        )
        if after > _GROWN * before:
            self._exhausted = True
            for coefficients in self._corrections, self._residuals:
                coefficients[k] = coefficients[k - 1]

    def is_full(self) -> bool:
        return self.steps == self._length or self._exhausted

    def needs_restart(self, allowed: NDArray) -> bool:
        """Whether the basis is full, or no longer resolves what is asked of it."""
        reweighed = np.ptp(np.log(allowed / self._first_allowed)) > np.log(_RESOLVED)
        cancelled = (_RESOLVED**2 * self._size_squares() < self._largest_terms).any()
        return self.is_full() or reweighed or cancelled

    def correction(self) -> NDArray:
        return self._corrections[self.steps, : self.steps] @ self._basis[: self.steps]

    def residual(self) -> NDArray:
        """Return the preconditioned residual, as the recurrence has it."""
        count = self.steps + 1
        return self._residuals[self.steps, :count] @ self._basis[:count]

    def residual_norms(self) -> NDArray:
        return self._norms(self._residuals[self.steps, None])[0]

    def sizes(self) -> NDArray:
        """Return each field's norm in each origin, corrected and with z taken for the error."""
        return np.sqrt(self._size_squares())

    def _size_squares(self) -> NDArray:
        added = self._corrections[self.steps] + self._residuals[self.steps]
        squares = self._origin_squares + 2 * self._along_origins @ added
        return np.abs(squares + self._norms(added[None]).T ** 2)

    def secants(self) -> tuple[NDArray, NDArray]:
        """Return how far the iterate and the residual have moved since each earlier step."""
        k, corrections, residuals = self.steps, self._corrections, self._residuals
        return self._norms(corrections[:k] - corrections[k]), self._norms(
            residuals[:k] - residuals[k]
        )

    def _norms(self, coefficients: NDArray) -> NDArray:
        """Return the norm of each combination of the basis, by field."""
        count = self.steps + 1
        used = coefficients[:, :count]
        return np.sqrt(np.abs((used @ self._gram[:, :count, :count] * used).sum(axis=2))).T

    def _append(self, vector: NDArray, column: NDArray) -> float:
        """Take a combination of the basis from it, add it to the basis, and return its length."""
        system, k = self._system, len(column)
        products = subtract_and_dot(vector, column, self._basis[:k], system.fields)
        squares = [vector[field] @ vector[field] for field in system.fields]
        products = allreduce(system.comm, np.column_stack([products, squares]))
        length = np.sqrt(self._first_allowed**-2.0 @ products[:, k])
        np.divide(vector, length or 1, out=self._basis[k])
        if length > 0:
            products[:, k] /= length
            self._gram[:, k, : k + 1] = self._gram[:, : k + 1, k] = products / length
            self._along_origins[..., k] = self._system.dots(self._origins, self._basis[k])
        return length


def plain_gmres(
    system: System,
    b: NDArray,
    x: NDArray,
    restart: int,
    stops: Callable[[float, Callable[[], NDArray]], bool],
) -> None:
    """Iterate until another's test `stops`, which gets the 2-norm of z and a way to the iterate."""
    alike, z = np.ones(len(system.fields)), system.precondition(system.residual(b, x))
    stopped = stops(system.norm(z), x.copy)
    while not stopped:
        cycle = ArnoldiCycle(system, z, z[None], alike, restart)
        while not (stopped or cycle.is_full()):
            try:
                cycle.step(alike)
                norm = float(np.linalg.norm(cycle.residual_norms()))
            except FloatingPointError:
                norm = np.nan
            stopped = stops(norm, lambda: x + cycle.correction())  # noqa: B023
        if not stopped:
            x = x + cycle.correction()
            z = system.precondition(system.residual(b, x))
