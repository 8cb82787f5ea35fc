"""A cycle of Gauss–Seidel sweeps around a coarser level."""

import numpy as np
from petsc4py import PETSc

from .._kernels import GaussSeidel
from .._petsc import Scope, Solver, Symmetric, mpi, repeated, vector
from .levels import Level


class TwoLevel:
    """Forward sweeps, a coarse correction and backward sweeps. It serves as a PCPYTHON context.

    A forward sweep gives its residual too, so each side reads one triangle of A once. The sweeps
    stay within a rank, and O holds the entries between ranks.
    """

    coarse: Solver
    sweeps = 1
    """On each side. A second one pays on cells of poor shape."""
    definite = True
    """Whether the sweeps overlook what those of the other ranks have done. That costs a few
    iterations, but makes the cycle positive definite for any partition."""

    def __init__(self, matrix: Symmetric, level: Level, scope: Scope) -> None:
        (triangle,), self._between = matrix.triangles, matrix.between
        self._smoother, comm = GaussSeidel(triangle), mpi(level.nodal)
        self._prolongation = P = scope.own(repeated(level.nodal, level.width))
        self._free = scope.own(vector(comm, level.free))
        self._residual, self._step = (scope.own(P.createVecLeft()) for _ in range(2))
        self._coarse_rhs, self._correction = (scope.own(P.createVecRight()) for _ in range(2))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._smooth_first(b, x)
        self._prolongation.multTranspose(self._residual, self._coarse_rhs)
        self._coarse_rhs.pointwiseMult(self._coarse_rhs, self._free)
        self.coarse.solve(self._coarse_rhs, self._correction)
        self._correction.pointwiseMult(self._correction, self._free)
        self._prolongation.mult(self._correction, self._step)
        x.axpy(1, self._step)
        self._smooth_last(b, x)

    def _smooth_first(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        b.copy(self._residual)
        residual, solution, step = self._residual.array, x.array_w, self._step.array_w
        self._smoother.forward(solution, residual)
        latest = solution
        for _ in range(1, self.sweeps):
            if not self.definite:
                self._between.add_product(latest, residual, -1)
            self._smoother.forward(latest := step, residual)
            solution += step
        self._between.add_product(solution if self.definite else latest, residual, -1)

    def _smooth_last(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        load, solution = self._residual.array_w, x.array
        for _ in range(self.sweeps):
            np.copyto(load, b.array_r)
            self._between.add_product(self._step.array_r if self.definite else solution, load, -1)
            self._smoother.backward(solution, load)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(b, x)

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"Gauss-Seidel sweeps around a degree-1 level, {self.sweeps} a side\n")
