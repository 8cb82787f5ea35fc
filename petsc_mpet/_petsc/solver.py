"""What a block solver is."""

from typing import Protocol

from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .arrays import vector
from .ownership import Scope


class Solver(Protocol):
    """Anything with this method. A KSP is one."""

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to a fixed, symmetric approximation of the block's inverse times b."""


def solve(solver: Solver, comm: MPI.Intracomm, values: NDArray, transpose: bool = False) -> NDArray:
    """Apply a solver, or a KSP's transpose, to an array. This allocates."""
    with Scope() as scope:
        b, x = (scope.own(vector(comm, values)) for _ in range(2))
        (solver.solveTranspose if transpose else solver.solve)(b, x)  # type: ignore[attr-defined]
        return x.array_r.copy()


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
