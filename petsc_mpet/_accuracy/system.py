"""The user's system on numpy arrays in which each field is one slice."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Operator, Scope, mpi, noise, read, spread, total, write
from .._system import Layout


class System:
    """A and its preconditioner B, or their transposes."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        stand_in: Operator,
        like: PETSc.Vec,
        precondition: Callable[[PETSc.Vec, PETSc.Vec], None],
        layout: Layout,
        transpose: bool,
        scope: Scope,
    ) -> None:
        """`stand_in` has the matrix's products, and `like` is one of the KSP's vectors."""
        self.comm, self.layout, self.transpose = mpi(matrix), layout, transpose
        ends = np.cumsum([0, *np.bincount(layout.labels, minlength=len(layout.names))])
        self.fields = [slice(*pair) for pair in pairwise(ends)]
        order = np.argsort(layout.labels, kind="stable")
        self._order = slice(None) if (np.diff(order) == 1).all() else order
        self.free = ~layout.fixed[self._order]

        self._multiply = stand_in.multTranspose if transpose else stand_in.mult
        self._precondition = precondition
        self._null = matrix.getTransposeNullSpace() if transpose else matrix.getNullSpace()
        self._x, self._y = (scope.own(like.duplicate()) for _ in range(2))

    def read(self, vector: PETSc.Vec) -> NDArray:
        return read(vector)[self._order].copy()

    def write(self, values: NDArray, vector: PETSc.Vec) -> None:
        if not isinstance(self._order, slice):
            values = spread(values, self._order, len(values))
        write(values, vector)

    def multiply(self, values: NDArray) -> NDArray:
        self.write(values, self._x)
        self._multiply(self._x, self._y)
        return self.read(self._y)

    def precondition(self, values: NDArray) -> NDArray:
        self.write(values, self._y)
        self._precondition(self._y, self._x)
        if self._null:
            self._null.remove(self._x)
        return self.read(self._x)

    def dots(self, vectors: NDArray, other: NDArray) -> NDArray:
        """Return the products of each row of `vectors` with `other`, for each field."""
        return total(self.comm, [vectors[..., field] @ other[field] for field in self.fields])

    def norms(self, values: NDArray) -> NDArray:
        return np.sqrt(self.dots(values, values))

    def rounding(self, values: NDArray) -> NDArray:
        """Return a sample of the rounding error in A times values of these magnitudes."""
        first, second = np.sign(noise(self.comm, (2, len(values))))
        return np.finfo(float).eps * second * self.multiply(first * values)
