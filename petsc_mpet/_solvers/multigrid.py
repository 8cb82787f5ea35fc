"""A multigrid cycle whose sweeps are compiled, over levels that the caller gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import GaussSeidel
from .._petsc import (
    Scope,
    Symmetric,
    kron_identity,
    mpi,
    multiply,
    repeated,
    scale,
    scatter,
    vector,
)
from .operators import Operator, as_operator, scaling

# A rate of decay that leaves nothing of a hat function but its peak.
_SHARPNESS = 256


@dataclass(frozen=True)
class Level:
    """A space of nodes that can move, and its embedding P⊗I in the one above."""

    nodal: PETSc.Mat
    """P."""
    width: int
    """The size of I."""
    free: NDArray
    """Which of this level's unknowns are."""

    def embedding(self) -> PETSc.Mat:
        """Return P⊗I with its entries, and without the columns that are not free."""
        matrix = kron_identity(self.nodal, self.width)
        scale(matrix, columns=self.free)
        return matrix

    def restriction(self, scope: Scope) -> PETSc.Mat:
        """Return Pᵀ⊗I. The rows of P itself are too short for a fast product."""
        return scope.own(repeated(scope.own(self.nodal.transpose(PETSc.Mat())), self.width))

    def operator(self, scope: Scope) -> Operator:
        """Return the product with P⊗I, in which the columns that are not free are zero."""
        return as_operator(self.restriction(scope), scope).T @ scaling(self.free)

    def sample(self, motions: NDArray) -> NDArray:
        """Return the rows of `motions` on this level, from the fine nodes where each hat peaks."""
        starts, columns, weights = self.nodal.getValuesCSR()
        with Scope() as scope:
            nodal = scope.own(self.nodal.duplicate())
            nodal.setValuesCSR(starts, columns, np.exp(-_SHARPNESS * np.abs(weights - 1)))
            nodal.assemble()
            peaks = scope.own(repeated(nodal, self.width))
            count = multiply(peaks, np.ones(motions.shape[1]), transpose=True)
            shares = self.free / np.where(count > 0, count, 1)
            return np.array([multiply(peaks, x, transpose=True) * shares for x in motions])


class TwoLevel:
    """Forward sweeps, a coarse correction and backward sweeps. It serves as a PCPYTHON context.

    A forward sweep gives its residual too, so each side reads one triangle of A once. The sweeps
    stay within a rank, and O holds the entries between ranks. They add Δ, half the 1-norm of each
    row of O, to the diagonal. As 2Δ − O is semidefinite, they then converge on any partition.
    """

    def __init__(
        self,
        matrix: Symmetric,
        level: Level,
        coarse: "TwoLevel | Operator",
        sweeps: int,
        description: str,
        scope: Scope,
    ) -> None:
        self._coarse, self._description = coarse, description
        self.sweeps = sweeps
        """The sweeps on each side. A second one pays on cells of poor shape."""
        triangle, self._between = matrix.triangle, matrix.between
        self._shift = self._between.row_norms / 2
        shift = scatter(self._shift, self._between.places, triangle.nodes * triangle.width)
        self._smoother, comm = GaussSeidel(triangle, shift), mpi(level.nodal)
        self._restriction = R = level.restriction(scope)
        self._free = scope.own(vector(comm, level.free))
        self._residual, self._step = (scope.own(R.createVecRight()) for _ in range(2))
        self._coarse_rhs, self._correction = (scope.own(R.createVecLeft()) for _ in range(2))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._smooth_first(b, x)
        self._restriction.mult(self._residual, self._coarse_rhs)
        self._coarse_rhs.pointwiseMult(self._coarse_rhs, self._free)
        if isinstance(self._coarse, TwoLevel):
            self._coarse.solve(self._coarse_rhs, self._correction)
        else:
            self._correction.array_w[:] = self._coarse(self._coarse_rhs.array_r)
        self._correction.pointwiseMult(self._correction, self._free)
        self._restriction.multTransposeAdd(self._correction, x, x)
        self._smooth_last(b, x)

    def _smooth_first(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        residual, solution, step = self._residual.array_w, x.array_w, self._step.array_w
        for k in range(self.sweeps):
            load, latest = (residual, step) if k else (b.array_r, solution)
            self._smoother.forward(load, latest, residual)
            self._subtract_the_rest(latest, residual)
            if k:
                solution += step

    def _smooth_last(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._residual.zeroEntries()
        rest, solution = self._residual.array, x.array
        for _ in range(self.sweeps):
            self._subtract_the_rest(solution, rest)
            self._smoother.backward(b.array_r, solution, rest)

    def _subtract_the_rest(self, x: NDArray, residual: NDArray) -> None:
        """Take in the part of Ax that the sweeps do not see, which is (O − Δ)x."""
        if self._between.matrix is not None:
            places = self._between.places
            self._between.add_product(x, residual, -1)
            residual[places] += self._shift * x[places]

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(b, x)

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"Gauss-Seidel sweeps {self._description}, {self.sweeps} a side\n")


def v_cycle(
    levels: list[tuple[Symmetric, Level, int]], coarsest: Operator, description: str, scope: Scope
) -> TwoLevel:
    """Return the cycle for these matrices, the finest first, each with its subspace and sweeps."""
    (matrix, level, sweeps), *rest = levels
    coarse = v_cycle(rest, coarsest, description, scope) if rest else coarsest
    return TwoLevel(matrix, level, coarse, sweeps, description, scope)
