"""One cycle of left-preconditioned GMRES, in a norm that gives each field its own weight.

A cycle is a run from one restart to the next. A is the operator, B the preconditioner, and z = B(b
− Ax) the preconditioned residual.

PETSc's GMRES minimises one 2-norm, in which the field with the largest numbers hides the others.
The right weights depend on the solution, so they are not known when a cycle begins. This GMRES
therefore keeps a Gram matrix of the Krylov basis for each field. The weights can then change at
every iteration, and the fields' norms of any combination of the basis need no communication.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._kernels import subtract_and_dot
from .._petsc import allreduce
from .system import System

# A Gram matrix holds squares, so it resolves only half the digits of the basis. A cycle restarts
# when the fields' weights have shifted against each other by this factor,
_MAX_REWEIGHTING = 1e6
# or when a field's size has fallen by this factor through cancellation.
_MAX_CANCELLATION = 1e6
# The Krylov space is invariant if orthogonalisation leaves only this fraction of a new vector.
_INVARIANT = 1e-12
# The minimal residual cannot grow with the basis. Growth by this factor is therefore rounding.
_MAX_GROWTH = 1.01
# Rounding can make the smallest eigenvalues of a Gram matrix negative. They are raised to this
# fraction of the largest.
_MIN_EIGENVALUE = np.finfo(float).eps


class ArnoldiCycle:
    """Finds corrections Vy to an iterate whose preconditioned residual is z.

    V is the Krylov basis and H the Hessenberg matrix of the Arnoldi relation BAV = VH. A vector
    `allowed`, with a limit for each field f, defines the norm ‖z‖² = Σ (‖zᶠ‖ / allowedᶠ)². V is
    orthonormal for the limits given here. Each `step` minimises the residual for its own limits.

    The rows of `origins` are the vectors to which the correction will be added, such as the result
    and its change. `sizes` returns the norms of those sums. `length` is the largest number of
    steps.
    """

    def __init__(
        self, system: System, z: NDArray, origins: NDArray, allowed: NDArray, length: int
    ) -> None:
        self._system, self._origins, self._initial_allowed = system, origins, allowed
        self.steps, self._length, self._has_broken_down = 0, length, False
        fields = len(allowed)
        self._basis = np.empty((length + 1, len(z)))
        self._hessenberg = np.zeros((length + 1, length))
        # Inner products, field by field: within the basis, with the origins, and of the origins.
        self._gram = np.zeros((fields, length + 1, length + 1))
        self._origin_products = np.zeros((fields, len(origins), length + 1))
        self._origin_squares = np.transpose([system.dots(x, x) for x in origins])
        # Row j holds the coefficients in the basis after j steps.
        self._corrections, self._residuals = np.zeros((2, length + 1, length + 1))
        self._residuals[0, 0] = self._append(z.copy(), np.zeros(0))
        self._initial_squares = np.maximum(
            self._origin_squares, self.residual_norms()[:, None] ** 2
        )

    def step(self, allowed: NDArray) -> None:
        """Extend the basis by one vector, and minimise the residual in the norm of `allowed`."""
        self._extend_basis()
        self._minimise(allowed)

    def is_full(self) -> bool:
        """Return whether the basis has reached its length, or cannot usefully be extended."""
        return self.steps == self._length or self._has_broken_down

    def needs_restart(self, allowed: NDArray) -> bool:
        """Return whether the basis is full, or the Gram matrices have lost too much accuracy."""
        reweighted = np.ptp(np.log(allowed / self._initial_allowed)) > np.log(_MAX_REWEIGHTING)
        cancelled = (_MAX_CANCELLATION**2 * self._size_squares() < self._initial_squares).any()
        return bool(self.is_full() or reweighted or cancelled)

    def correction(self) -> NDArray:
        return self._corrections[self.steps, : self.steps] @ self._basis[: self.steps]

    def residual(self) -> NDArray:
        """Return the preconditioned residual of the corrected iterate, by the recurrence."""
        count = self.steps + 1
        return self._residuals[self.steps, :count] @ self._basis[:count]

    def residual_norms(self) -> NDArray:
        return self._norms(self._residuals[self.steps, None])[0]

    def sizes(self) -> NDArray:
        """Return each field's norm of origin + correction + z, with a column for each origin.

        z approximates the remaining error. Without it, a field that the correction has not yet
        reached would have the size zero.
        """
        return np.sqrt(self._size_squares())

    def secants(self) -> tuple[NDArray, NDArray]:
        """Return the fields' norms of the changes in x and z since each earlier step, as rows."""
        k, corrections, residuals = self.steps, self._corrections, self._residuals
        dx, dz = corrections[:k] - corrections[k], residuals[:k] - residuals[k]
        return self._norms(dx), self._norms(dz)

    def _extend_basis(self) -> None:
        k, system = self.steps + 1, self._system
        image = system.precondition(system.multiply(self._basis[k - 1]))
        weights = self._initial_allowed**-2.0
        products = weights @ system.dots(self._basis[:k], image)
        if not np.isfinite(products).all():
            raise FloatingPointError
        # Solving with the Gram matrix makes one projection as accurate as two of Gram–Schmidt.
        column = np.linalg.solve(np.tensordot(weights, self._gram[:, :k, :k], 1), products)
        remainder = self._append(image, column)
        self._hessenberg[: k + 1, k - 1] = *column, remainder
        self._has_broken_down = bool(remainder <= _INVARIANT * np.linalg.norm(column))
        self.steps = k

    def _minimise(self, allowed: NDArray) -> None:
        """Find y that minimises ‖G^½ (βe₁ − Hy)‖, where G is the Gram matrix for `allowed`."""
        k = self.steps
        gram = np.tensordot(allowed**-2.0, self._gram[:, : k + 1, : k + 1], 1)
        eigenvalues, eigenvectors = scipy.linalg.eigh(gram)
        eigenvalues = eigenvalues.clip(_MIN_EIGENVALUE * eigenvalues[-1])
        root = np.sqrt(eigenvalues)[:, None] * eigenvectors.T
        hessenberg, initial = self._hessenberg[: k + 1, :k], self._residuals[0, : k + 1]
        Q, R = np.linalg.qr(root @ hessenberg)
        if R.diagonal().all():
            self._corrections[k, :k] = scipy.linalg.solve_triangular(R, Q.T @ root @ initial)
        self._residuals[k, : k + 1] = initial - hessenberg @ self._corrections[k, :k]

        last_two = self._norms(self._residuals[k - 1 : k + 1])
        before, after = np.linalg.norm(last_two / allowed, axis=1)
        if after > _MAX_GROWTH * before:
            self._has_broken_down = True
            for coefficients in self._corrections, self._residuals:
                coefficients[k] = coefficients[k - 1]

    def _size_squares(self) -> NDArray:
        added = self._corrections[self.steps] + self._residuals[self.steps]
        squares = self._origin_squares + 2 * self._origin_products @ added
        return np.abs(squares + self._norms(added[None]).T ** 2)

    def _norms(self, coefficients: NDArray) -> NDArray:
        """Return the fields' norms of the combination of the basis in each row."""
        count = self.steps + 1
        used = coefficients[:, :count]
        return np.sqrt(np.abs((used @ self._gram[:, :count, :count] * used).sum(axis=2))).T

    def _append(self, vector: NDArray, column: NDArray) -> float:
        """Subtract V `column` from `vector`, append the normalised rest, and return its norm."""
        system, k = self._system, len(column)
        products = subtract_and_dot(vector, column, self._basis[:k], system.fields)
        squares = [vector[field] @ vector[field] for field in system.fields]
        products = allreduce(system.comm, np.column_stack([products, squares]))
        norm = np.sqrt(self._initial_allowed**-2.0 @ products[:, k])
        np.divide(vector, norm or 1, out=self._basis[k])
        if norm > 0:
            products[:, k] /= norm
            self._gram[:, k, : k + 1] = self._gram[:, : k + 1, k] = products / norm
            self._origin_products[..., k] = system.dots(self._origins, self._basis[k])
        return norm


def plain_gmres(
    system: System,
    b: NDArray,
    x: NDArray,
    restart: int,
    stops: Callable[[float, Callable[[], NDArray]], bool],
) -> None:
    """Run restarted GMRES in the plain 2-norm from the guess `x`, under the caller's test.

    `stops` is called for the guess and after each iteration, with the norm of z and a function that
    builds the iterate. It returns whether to stop. `x` is not modified and nothing is returned, so
    `stops` has to save the final iterate.
    """
    unit_weights, z = np.ones(len(system.fields)), system.precondition(system.residual(b, x))
    stopped = stops(system.norm(z), x.copy)
    while not stopped:
        cycle = ArnoldiCycle(system, z, z[None], unit_weights, restart)
        while not (stopped or cycle.is_full()):
            try:
                cycle.step(unit_weights)
                norm = float(np.linalg.norm(cycle.residual_norms()))
            except FloatingPointError:
                norm = np.nan
            stopped = stops(norm, lambda: x + cycle.correction())  # noqa: B023
        if not stopped:
            x = x + cycle.correction()
            z = system.precondition(system.residual(b, x))
