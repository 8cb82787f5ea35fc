"""The user's operator A and preconditioner B, as functions on numpy arrays.

There are two kinds of array. A *whole* vector has all of this rank's rows, in the user's order. A
*short* vector, which GMRES works on, is reordered so that each field is one slice. If the PC
provides a copy of A without the Dirichlet rows, short vectors leave those rows out. The methods of
`System` take and return short vectors, unless they say otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import put, take
from .._petsc import (
    Scope,
    allreduce,
    any_rank,
    mpi,
    random_vector,
    read,
    without_null_space,
    write,
    writing,
)
from .._system import Layout, ReducedOperator


@dataclass(frozen=True)
class PCInfo:
    """What GMRES needs to know about a preconditioner and its operator."""

    layout: Layout
    """The field of each row, each field's scale, and the Dirichlet rows."""
    inverse_norm: float
    """An estimate of ‖(BA)⁻¹‖: the largest factor by which B was seen to underestimate an error."""
    reduced_operator: ReducedOperator | None = None
    """A copy of A without the Dirichlet rows. If there is one, those rows are solved directly."""
    reduced_pc: Callable[[NDArray], NDArray] | None = None
    """B, or Bᵀ in a transposed solve, as a function on the short vectors of that copy."""
    set_up: object = field(default_factory=object)
    """A token whose identity stays the same until the PC's solvers or its matrix change."""
    version: object = None
    """A value that changes whenever the KSP's operator is reassembled or replaced."""
    is_current: bool = False
    """Whether the PC's latest update was for the KSP's operator in its present state."""
    null_spaces: object = None
    """A value that differs whenever one of the operator's null spaces does."""
    should_abort: Callable[[int, float], bool] | None = None
    """Takes the iterations so far and the predicted total, and returns whether to stop the solve so
    that the PC can rebuild its solvers.
    """
    history: int = 0
    """The option `pc_mpet_history`."""
    monitor: bool = False
    """The option `pc_mpet_monitor`."""


class System:
    """The operator A and its preconditioner B, or their transposes.

    `reduce` turns a whole vector into a short one, and `expand` does the reverse. In a short
    vector, `fields` has each field's slice, and `free` marks the entries that are unknowns and not
    Dirichlet values. A field's norm times its entry of `scales` approximates its energy norm.
    """

    def __init__(
        self, pc: PETSc.PC, info: PCInfo, template: PETSc.Vec, transpose: bool, scope: Scope
    ) -> None:
        """`template` is one of the KSP's vectors. `scope` owns the work vectors made from it."""
        self.matrix = matrix = pc.getOperators()[0]
        self.comm, self.transpose, layout = mpi(matrix), transpose, info.layout
        self.names, self.scales = layout.names, np.sqrt(layout.stiffness)
        self.inverse_norm, self.reduced_operator, self.layout = (
            info.inverse_norm,
            info.reduced_operator,
            layout,
        )
        self._rows = rows = info.reduced_operator.rows if info.reduced_operator else layout.rows
        self.fields, self.reduce, self.expand = rows.fields, rows.reduce, rows.expand
        self.free = rows.free

        self._reduced_pc = info.reduced_pc
        self._precondition = pc.applyTranspose if transpose else pc.apply
        spaces = matrix.getNullSpace(), matrix.getTransposeNullSpace()
        self._null, self._left_null = spaces[:: -1 if transpose else 1]
        self._x, self._y = (scope.own(template.duplicate()) for _ in range(2))

    @classmethod
    def of_one_field(
        cls, pc: PETSc.PC, template: PETSc.Vec, transpose: bool, scope: Scope
    ) -> "System":
        """Return a system that treats all unknowns as one field, for GMRES in the plain 2-norm."""
        size = template.getLocalSize()
        ones, zeros = np.ones(size), np.zeros(size, dtype=int)
        layout = Layout(["the solution"], zeros, np.ones(1), zeros != 0, ones)
        return cls(pc, PCInfo(layout, 1), template, transpose, scope)

    def solvable(self, b: NDArray) -> NDArray:
        """Return a whole right-hand side with the left null space, if declared, projected out."""
        return self._remove(self._left_null, b)

    def without_null_space(self, x: NDArray) -> NDArray:
        """Return a whole vector with the null space, if declared, projected out."""
        return self._remove(self._null, x)

    def start(self, b: NDArray, guess: NDArray) -> tuple[NDArray, NDArray]:
        """Return the whole vector to start from, and its short residual, for a whole `b`.

        That vector is the whole `guess`, with any Dirichlet rows that short vectors omit solved.
        """
        rows, start = self._rows, guess.copy()
        for part, inverses in zip(rows.left_out, rows.inverses, strict=True):
            put(take(b, part) * inverses, part, start)
        is_decoupled = self.reduced_operator and self.reduced_operator.transposable
        if not any_rank(self.comm, take(start, rows.order) if is_decoupled else start):
            return start, take(b, rows.order)
        write(start, self._x)
        return start, take(b - self._product(), rows.order)

    def multiply(self, values: NDArray) -> NDArray:
        if self.reduced_operator:
            return self.reduced_operator.multiply(values, self.transpose)
        return self._multiply_by_the_operator(values)

    def _multiply_by_the_operator(self, values: NDArray) -> NDArray:
        self._load(values)
        return take(self._product(), self._rows.order)

    def residual(self, b: NDArray, x: NDArray, by_copy: bool = False) -> NDArray:
        """Return b − Ax. A is the user's own matrix, or the faster copy if `by_copy`."""
        return b - (self.multiply(x) if by_copy else self._multiply_by_the_operator(x))

    def precondition(self, values: NDArray) -> NDArray:
        if self._reduced_pc and not self._null:
            return self._reduced_pc(values)
        self._load(values)
        self._precondition(self._x, self._y)
        return take(self.without_null_space(read(self._y)), self._rows.order)

    def null_vectors(self) -> NDArray:
        """Return a basis of the null space, as rows."""
        found = [self.reduce(read(x)) for x in self._null.getVecs()] if self._null else []
        if self._null and self._null.hasConstant():
            found.append(self.reduce(np.ones(self._rows.size)))
        return np.reshape(found, (len(found), len(self.free)))

    def in_range(self, r: NDArray) -> NDArray:
        """Return a residual without its part outside A's range, which no correction can remove."""
        if not (null := self.matrix.getNullSpace()):
            return r
        # Once the rows are scaled to make A symmetric, its null space is its left null space too.
        factors = 1 if self.transpose else self.layout.factors
        return take(self._remove(null, self.expand(r) * factors) / factors, self._rows.order)

    def dual_norm(self, r: NDArray) -> float:
        """Return r's norm with each field divided by its scale, which makes the fields comparable.

        This is about the energy norm of the most oscillatory error that has the residual r.
        """
        scaled = r * self.free * (1 if self.transpose else self._rows.factors)
        return float(np.linalg.norm(self.norms(scaled) / self.scales))

    def dots(self, vectors: NDArray, other: NDArray) -> NDArray:
        """Return the inner products of each row of `vectors` with `other`, for each field."""
        return allreduce(self.comm, [vectors[..., part] @ other[part] for part in self.fields])

    def norms(self, values: NDArray) -> NDArray:
        return np.sqrt(self.dots(values, values))

    def norm(self, values: NDArray) -> float:
        return float(np.linalg.norm(self.norms(values)))

    def part(self, values: NDArray, which: int) -> NDArray:
        """Return one field's free unknowns, with zeros for all others."""
        rows, result = self.fields[which], np.zeros(len(values))
        result[rows] = values[rows] * self.free[rows]
        return result

    def _signs(self, count: int, purpose: str) -> NDArray:
        """Return this many rows of random signs."""
        return np.sign(random_vector(self.comm, (count, len(self.free)), purpose))

    def rounding(self, magnitudes: NDArray) -> NDArray:
        """Return a sample of the rounding error in A times values of these magnitudes."""
        first, second = self._signs(2, "rounding")
        return np.finfo(float).eps * second * self.multiply(first * magnitudes)

    def noise(self, x: NDArray) -> NDArray:
        """Return A(x + y) − Ay − Ax for a random y of x's size.

        That is rounding for a matrix, and much larger for a product by finite differences.
        """
        other = self._signs(1, "noise")[0] * x
        return self.multiply(x + other) - self.multiply(other) - self.multiply(x)

    def _remove(self, space: PETSc.NullSpace, whole: NDArray) -> NDArray:
        if not space:
            return whole
        return without_null_space(space, whole)

    def _load(self, values: NDArray) -> None:
        """Write a short vector into the PETSc work vector `_x`."""
        with writing(self._x) as whole:
            take(values, self._rows.places, whole)

    def _product(self) -> NDArray:
        """Return the user's operator, or its transpose, times `_x`, as a whole vector."""
        (self.matrix.multTranspose if self.transpose else self.matrix.mult)(self._x, self._y)
        return read(self._y)
