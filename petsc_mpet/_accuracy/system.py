"""The user's system on numpy arrays in which each field is one slice."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Operator, Scope, mpi, noise, read, spread, total, write
from .._system import Layout


@dataclass(frozen=True)
class Preconditioning:
    """What a PC's set-up has found out about its operator."""

    layout: Layout
    weakness: float
    """The most by which a block's solver was seen to understate an error."""
    stand_in: Operator | None = None
    """A copy of the operator that is faster at products."""


class System:
    """A and its preconditioner B, or their transposes."""

    def __init__(
        self, pc: PETSc.PC, known: Preconditioning, like: PETSc.Vec, transpose: bool, scope: Scope
    ) -> None:
        """`like` is one of the KSP's vectors."""
        self.matrix = matrix = pc.getOperators()[0]
        self.comm, self.transpose, layout = mpi(matrix), transpose, known.layout
        self.names, self.scales = layout.names, np.sqrt(layout.stiffness)
        self.weakness, self.stand_in = known.weakness, known.stand_in
        self._layout, self._order = layout, layout.order
        self.fields = [slice(*pair) for pair in pairwise(layout.ends)]
        self.free = ~self.sorted(layout.fixed)

        self._precondition = pc.applyTranspose if transpose else pc.apply
        spaces = matrix.getNullSpace(), matrix.getTransposeNullSpace()
        self._null, self._left_null = spaces[:: -1 if transpose else 1]
        self._x, self._y = (scope.own(like.duplicate()) for _ in range(2))

    @classmethod
    def of_one_field(cls, pc: PETSc.PC, like: PETSc.Vec, transpose: bool, scope: Scope) -> "System":
        size = like.getLocalSize()
        ones, zeros = np.ones(size), np.zeros(size, dtype=int)
        layout = Layout(["the solution"], zeros, np.ones(1), zeros != 0, ones, ones)
        return cls(pc, Preconditioning(layout, 1), like, transpose, scope)

    def sorted(self, values: NDArray) -> NDArray:
        """Return a vector's local values field by field."""
        return values[self._order].copy()

    def unsorted(self, values: NDArray) -> NDArray:
        if isinstance(self._order, slice):
            return values
        return spread(values, self._order, len(values))

    def read(self, vector: PETSc.Vec) -> NDArray:
        return self.sorted(read(vector))

    def write(self, values: NDArray, vector: PETSc.Vec) -> None:
        write(self.unsorted(values), vector)

    def multiply(self, values: NDArray) -> NDArray:
        return self._product(self.stand_in or self.matrix, values)

    def residual(self, b: NDArray, x: NDArray) -> NDArray:
        """Return b − Ax by the user's own operator, which a copy may have fallen behind."""
        return b - self._product(self.matrix, x)

    def precondition(self, values: NDArray) -> NDArray:
        self.write(values, self._y)
        self._precondition(self._y, self._x)
        if self._null:
            self._null.remove(self._x)
        return self.read(self._x)

    def null_vectors(self) -> NDArray:
        """Return a basis of the null space, as rows."""
        found = [self.read(x) for x in self._null.getVecs()] if self._null else []
        if self._null and self._null.hasConstant():
            found.append(np.ones(len(self.free)))
        return np.reshape(found, (len(found), len(self.free)))

    def solvable(self, b: NDArray) -> NDArray:
        """Return a right-hand side without the part that the user has declared out of range."""
        if not self._left_null:
            return b
        self.write(b, self._y)
        self._left_null.remove(self._y)
        return self.read(self._y)

    def imbalance(self, r: NDArray) -> NDArray:
        """Return each equation's norm of a residual, in the units of its own field.

        A row counts by how far its unknown would have to move to satisfy it alone.
        """
        layout = self._layout
        r = self.unsorted(r) * (1 if self.transpose else layout.factors)
        if null := self.matrix.getNullSpace():  # Which is the left one too, in this scaling.
            write(r, self._y)
            null.remove(self._y)
            r = read(self._y)
        return self.norms((r * layout.compliances)[self._order])

    def dots(self, vectors: NDArray, other: NDArray) -> NDArray:
        """Return the products of each row of `vectors` with `other`, for each field."""
        return total(self.comm, [vectors[..., field] @ other[field] for field in self.fields])

    def norms(self, values: NDArray) -> NDArray:
        return np.sqrt(self.dots(values, values))

    def norm(self, values: NDArray) -> float:
        return float(np.linalg.norm(self.norms(values)))

    def part(self, values: NDArray, field: int) -> NDArray:
        """Return one field's free unknowns, with zeros for all others."""
        rows, result = self.fields[field], np.zeros(len(values))
        result[rows] = values[rows] * self.free[rows]
        return result

    def signs(self, count: int) -> NDArray:
        """Return this many rows of random signs."""
        return np.sign(noise(self.comm, (count, len(self.free))))

    def rounding(self, magnitudes: NDArray) -> NDArray:
        """Return a sample of the rounding error in A times values of these magnitudes."""
        first, second = self.signs(2)
        return np.finfo(float).eps * second * self.multiply(first * magnitudes)

    def _product(self, operator: Operator, values: NDArray) -> NDArray:
        self.write(values, self._x)
        (operator.multTranspose if self.transpose else operator.mult)(self._x, self._y)
        return self.read(self._y)
