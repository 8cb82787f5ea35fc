"""What the steps have in common."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, vector, write
from .._system import Fields, Layout

Action = Callable[[PETSc.Vec, PETSc.Vec, bool], None]
"""Applies a preconditioner, or its transpose, to the first vector."""


class Step(Protocol):
    def restrict(self, values: NDArray) -> NDArray:
        """Return the inner system's part of the outer one's unknowns."""

    def wrap(self, action: Action, layout: Layout, definite: bool) -> tuple[Action, Layout]:
        """Return the outer system's; if `definite`, a symmetric positive definite action."""


class SplitOff:
    """A step that leaves some rows out of the inner system."""

    def __init__(self, comm: MPI.Intracomm, fields: Fields, rows: NDArray, scope: Scope) -> None:
        self._comm, self._fields, self._rows = comm, fields, rows
        self._kept = ~np.isin(np.arange(len(fields.labels())), rows)
        self._vectors = [scope.own(vector(comm, np.zeros(self._kept.sum()))) for _ in range(2)]

    def restrict(self, values: NDArray) -> NDArray:
        return values[self._kept]

    def _apply_inner(self, action: Action, values: NDArray, transpose: bool) -> NDArray:
        x, y = self._vectors
        x.array_w[:] = values
        action(x, y, transpose)
        return y.array_r.copy()

    def _join(self, inner: NDArray, rest: NDArray, target: PETSc.Vec) -> None:
        values = np.empty(len(self._kept))
        values[self._kept], values[self._rows] = inner, rest
        write(values, target)
