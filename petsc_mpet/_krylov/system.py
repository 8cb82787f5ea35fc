"""The user's system on short vectors: numpy arrays in which each field is one slice."""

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
    """What a PC's set-up has found out about its operator."""

    layout: Layout
    inverse_norm: float
    """The most by which a block's solver was seen to understate an error."""
    reduced_operator: ReducedOperator | None = None
    """With one, the Dirichlet rows are solved at once and left out of the iteration."""
    reduced_pc: Callable[[NDArray], NDArray] | None = None
    """The PC, or its transpose, on that operator's short vectors."""
    set_up: object = field(default_factory=object)
    """Stays the same object for as long as the PC is the same."""
    version: object = None
    """That of the KSP's operator."""
    is_current: bool = False
    """Whether the PC was set up for an operator with the same entries."""
    null_spaces: object = None
    """A value that differs whenever one of the operator's null spaces does."""
    should_abort: Callable[[int, float], bool] | None = None
    """Takes the iterations so far and those expected, and says whether to stop for new solvers."""
    history: int = 0
    monitor: bool = False


class System:
    """A and its preconditioner B, or their transposes."""

    def __init__(
        self, pc: PETSc.PC, known: PCInfo, like: PETSc.Vec, transpose: bool, scope: Scope
    ) -> None:
        """`like` is one of the KSP's vectors."""
        self.matrix = matrix = pc.getOperators()[0]
        self.comm, self.transpose, layout = mpi(matrix), transpose, known.layout
        self.names, self.scales = layout.names, np.sqrt(layout.stiffness)
        self.inverse_norm, self.reduced_operator, self.layout = (
            known.inverse_norm,
            known.reduced_operator,
            layout,
        )
        self._rows = rows = known.reduced_operator.rows if known.reduced_operator else layout.rows
        self.fields, self.reduce, self.expand = rows.fields, rows.reduce, rows.expand
        self.free = rows.free

        self._reduced_pc = known.reduced_pc
        self._precondition = pc.applyTranspose if transpose else pc.apply
        spaces = matrix.getNullSpace(), matrix.getTransposeNullSpace()
        self._null, self._left_null = spaces[:: -1 if transpose else 1]
        self._x, self._y = (scope.own(like.duplicate()) for _ in range(2))

    @classmethod
    def of_one_field(cls, pc: PETSc.PC, like: PETSc.Vec, transpose: bool, scope: Scope) -> "System":
        size = like.getLocalSize()
        ones, zeros = np.ones(size), np.zeros(size, dtype=int)
        layout = Layout(["the solution"], zeros, np.ones(1), zeros != 0, ones)
        return cls(pc, PCInfo(layout, 1), like, transpose, scope)

    def solvable(self, b: NDArray) -> NDArray:
        """Return a whole right-hand side without the part that is declared out of range."""
        return self._remove(self._left_null, b)

    def without_null_space(self, x: NDArray) -> NDArray:
        return self._remove(self._null, x)

    def start(self, b: NDArray, guess: NDArray) -> tuple[NDArray, NDArray]:
        """Return a whole guess with the rows that are left out solved, and its short residual."""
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
        """Return b − Ax, by the user's own operator unless the copy will do."""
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
        """Return a residual without the part that no correction can remove."""
        if not (null := self.matrix.getNullSpace()):
            return r
        # Where the rows are scaled to be symmetric, that is the left null space too.
        factors = 1 if self.transpose else self.layout.factors
        return take(self._remove(null, self.expand(r) * factors) / factors, self._rows.order)

    def dual_norm(self, r: NDArray) -> float:
        """Return about the energy norm of the roughest error that could leave this residual."""
        scaled = r * self.free * (1 if self.transpose else self._rows.factors)
        return float(np.linalg.norm(self.norms(scaled) / self.scales))

    def dots(self, vectors: NDArray, other: NDArray) -> NDArray:
        """Return the products of each row of `vectors` with `other`, for each field."""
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

    def signs(self, count: int) -> NDArray:
        """Return this many rows of random signs."""
        return np.sign(random_vector(self.comm, (count, len(self.free))))

    def rounding(self, magnitudes: NDArray) -> NDArray:
        """Return a sample of the rounding error in A times values of these magnitudes."""
        first, second = self.signs(2)
        return np.finfo(float).eps * second * self.multiply(first * magnitudes)

    def noise(self, x: NDArray) -> NDArray:
        """Return by how much products of this size fail to add up, as finite differences do."""
        other = self.signs(1)[0] * x
        return self.multiply(x + other) - self.multiply(other) - self.multiply(x)

    def _remove(self, space: PETSc.NullSpace, whole: NDArray) -> NDArray:
        if not space:
            return whole
        return without_null_space(space, whole)

    def _load(self, values: NDArray) -> None:
        with writing(self._x) as whole:
            take(values, self._rows.places, whole)

    def _product(self) -> NDArray:
        (self.matrix.multTranspose if self.transpose else self.matrix.mult)(self._x, self._y)
        return read(self._y)
