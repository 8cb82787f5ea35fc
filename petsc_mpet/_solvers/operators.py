"""Linear maps on numpy arrays, which can be combined with `@`, `+` and `.T` as in a formula.

An array has one rank's part of a distributed vector, so applying a map is collective in general. A
function that takes a `scope` gives its PETSc objects to that `Scope`, which destroys them at the
same point on all ranks. The map is valid until then.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import CouplingBSR, put, take
from .._petsc import Scope, submatrix, within_rank

_Map = Callable[[NDArray], NDArray]
_Action = Callable[[PETSc.Vec, PETSc.Vec], None]


@dataclass(frozen=True)
class Operator:
    """A linear map and its transpose.

    Neither function changes its argument, but either may return the argument itself.
    """

    apply: _Map
    apply_transpose: _Map

    def __call__(self, x: NDArray) -> NDArray:
        return self.apply(x)

    @property
    def T(self) -> "Operator":
        return Operator(self.apply_transpose, self.apply)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Operator(lambda x: self(other(x)), lambda x: other.T(self.T(x)))

    def __add__(self, other: "Operator") -> "Operator":
        return Operator(lambda x: self(x) + other(x), lambda x: self.T(x) + other.T(x))


IDENTITY = Operator(np.asarray, np.asarray)


def scaling(factors: NDArray | float) -> Operator:
    """Return multiplication by a number, or by the diagonal matrix with these entries."""
    if np.all(factors == 1):
        return IDENTITY
    return Operator(lambda x: factors * x, lambda x: factors * x)


def restriction(rows: NDArray, size: int) -> Operator:
    """Return the map that extracts `rows` from an array of length `size`. Row −1 gives zero."""
    rows = rows.astype(np.int32).ravel()
    return Operator(lambda x: take(x, rows), lambda x: put(x, rows, np.zeros(size)))


def as_operator(matrix: PETSc.Mat, scope: Scope, action: _Action | None = None) -> Operator:
    """Return multiplication by a matrix, which must outlive the result.

    If `action(x, y)` is given, such as a KSP's `solve`, the operator and its transpose both apply
    that instead, and the matrix only supplies the layout of the vectors.
    """
    right, left = map(scope.own, matrix.createVecs())
    forward, backward = (action, action) if action else (matrix.mult, matrix.multTranspose)
    return Operator(_on_arrays(forward, right, left), _on_arrays(backward, left, right))


def in_blocks(matrix: PETSc.Mat, width: int, scope: Scope) -> Operator:
    """Return multiplication by a copy of the matrix that is stored in blocks of `width` columns.

    This is faster than PETSc's product if the columns belong to nodes with `width` components.
    """
    rows, columns = map(np.arange, matrix.getLocalSize())
    blocks = CouplingBSR(within_rank(matrix), rows, columns.reshape(-1, width))
    product = Operator(blocks.multiply, blocks.multiply_transpose)
    if matrix.comm.size == 1:
        return product
    between = scope.own(submatrix(matrix, rows, columns, only_between_ranks=True))
    return product + as_operator(between, scope)


def logged(operator: Operator, name: str) -> Operator:
    """Return the operator wrapped so that `-log_view` counts its applications under this name."""
    within = PETSc.Log.EventDecorator(name)
    return Operator(within(operator.apply), within(operator.apply_transpose))


def _on_arrays(action: _Action, x: PETSc.Vec, y: PETSc.Vec) -> _Map:
    """Return `action` as a function of arrays, whose memory is placed in x and y without a copy."""

    def apply(values: NDArray) -> NDArray:
        result = np.zeros(y.getLocalSize())
        x.placeArray(np.ascontiguousarray(values, float).ravel())
        y.placeArray(result)
        try:
            action(x, y)
        finally:
            x.resetArray()
            y.resetArray()
        return result

    return apply
