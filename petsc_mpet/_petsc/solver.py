"""What a block solver is."""

from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .arrays import vector
from .ownership import Scope

_Action = Callable[[PETSc.Vec, PETSc.Vec], None]


class Solver(Protocol):
    """Anything with this method. A KSP is one."""

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to a fixed, symmetric approximation of the block's inverse times b."""


class Transposable(Protocol):
    """A solver that need not be symmetric."""

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None: ...

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None: ...


def solve(solver: Solver, comm: MPI.Intracomm, values: NDArray) -> NDArray:
    """Apply a solver to an array. This makes vectors, so it is for the set-up."""
    with Scope() as scope:
        b, x = (scope.own(vector(comm, values)) for _ in range(2))
        solver.solve(b, x)
        return x.array_r.copy()


class OnArrays:
    """A matrix's products and solves between arrays, through vectors that are made once."""

    def __init__(self, matrix: PETSc.Mat, scope: Scope) -> None:
        self.matrix = scope.own(matrix)
        self._vectors = tuple(map(scope.own, matrix.createVecs()))

    def multiply(self, values: NDArray, transpose: bool = False) -> NDArray:
        if transpose:
            return _through(self.matrix.multTranspose, values, *self._vectors[::-1])
        return _through(self.matrix.mult, values, *self._vectors)

    def solve(self, action: _Action, values: NDArray) -> NDArray:
        """`action` is a solver's method."""
        return _through(action, values, *self._vectors)


def _through(action: _Action, values: NDArray, x: PETSc.Vec, y: PETSc.Vec) -> NDArray:
    x.array_w[:] = values
    action(x, y)
    return y.array_r.copy()


class OnSubspace:
    """Z C⁻¹ Zᵀ, for a `basis` Z and a solver for C."""

    def __init__(self, basis: PETSc.Mat, solver: Solver, scope: Scope) -> None:
        self._basis, self._solver = basis, solver
        self._rhs, self._solution = (scope.own(basis.createVecRight()) for _ in range(2))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.zeroEntries()
        self.add(b, x)

    def add(self, b: PETSc.Vec, x: PETSc.Vec, factor: float = 1) -> None:
        self._basis.multTranspose(b, self._rhs)
        self._solver.solve(self._rhs, self._solution)
        self._solution.scale(factor)
        self._basis.multAdd(self._solution, x, x)
