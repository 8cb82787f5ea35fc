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


def solve(solver: Solver, comm: MPI.Intracomm, values: NDArray) -> NDArray:
    """Apply a solver to an array; for set-up, as it allocates."""
    with Scope() as scope:
        b, x = (scope.own(vector(comm, values)) for _ in range(2))
        solver.solve(b, x)
        return x.array_r.copy()
