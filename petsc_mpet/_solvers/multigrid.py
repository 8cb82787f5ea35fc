"""A multigrid V-cycle with compiled Gauss–Seidel sweeps, on levels that the caller supplies.

A is the symmetric matrix of a level. Its unknowns are ordered by node, and the sweeps relax all
components of a node together. P is the scalar prolongation from the next coarser level, and P⊗I
applies it to each component. An unknown is *free* if it has no Dirichlet condition. A `Scope` owns
PETSc objects, and destroys them at the same point on all ranks.
"""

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

# With this constant s, exp(−s |w − 1|) is negligible unless an interpolation weight w is close to
# 1. It selects the fine nodes at which a coarse basis function peaks.
_SHARPNESS = 256


@dataclass(frozen=True)
class Level:
    """A coarse level, given by its prolongation P⊗I to the next finer level."""

    nodal: PETSc.Mat
    """The scalar prolongation P."""
    width: int
    """The number of components at a node, which is the size of I."""
    free: NDArray
    """A mask of the free unknowns of the coarse level."""

    def embedding(self) -> PETSc.Mat:
        """Return P⊗I assembled, with zeros in the columns that are not free."""
        matrix = kron_identity(self.nodal, self.width)
        scale(matrix, columns=self.free)
        return matrix

    def restriction(self, scope: Scope) -> PETSc.Mat:
        """Return Pᵀ⊗I. Products with it are faster than with P⊗I, whose rows are very short."""
        return scope.own(repeated(scope.own(self.nodal.transpose(PETSc.Mat())), self.width))

    def operator(self, scope: Scope) -> Operator:
        """Return the product with P⊗I, in which the columns that are not free are zero."""
        return as_operator(self.restriction(scope), scope).T @ scaling(self.free)

    def sample(self, motions: NDArray) -> NDArray:
        """Return the coarse values of fine vectors, which are the rows of `motions`.

        Each coarse node takes the value at the fine node where its basis function peaks.
        """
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
    """One level of the cycle: forward sweeps, a coarse correction, and backward sweeps.

    An instance can be the context of a PCPYTHON. A forward sweep also yields its residual, so
    smoothing reads one triangle of A once on the way down and once on the way up.

    Under MPI each rank sweeps over its own rows. Let O be the entries of A between different ranks,
    and let the diagonal matrix Δ have half the 1-norm of each row of O. The sweeps add Δ to A's
    diagonal. As 2Δ − O is positive semidefinite, they then converge for any partition.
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
        """The sweeps before and after the coarse correction. Two pay on poorly shaped cells."""
        triangle, self._between = matrix.triangle, matrix.between
        self._shift = self._between.row_norms / 2
        shift = scatter(self._shift, self._between.places, triangle.nodes * triangle.width)
        self._smoother, comm = GaussSeidel(triangle, shift), mpi(level.nodal)
        self._restriction = R = level.restriction(scope)
        self._free = scope.own(vector(comm, level.free))
        self._residual, self._step = (scope.own(R.createVecRight()) for _ in range(2))
        self._coarse_rhs, self._correction = (scope.own(R.createVecLeft()) for _ in range(2))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Set x to the result of one cycle for the right-hand side b, from a zero initial guess."""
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
            self._subtract_off_rank_terms(latest, residual)
            if k:
                solution += step

    def _smooth_last(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._residual.zeroEntries()
        off_rank, solution = self._residual.array, x.array
        for _ in range(self.sweeps):
            self._subtract_off_rank_terms(solution, off_rank)
            self._smoother.backward(b.array_r, solution, off_rank)

    def _subtract_off_rank_terms(self, x: NDArray, residual: NDArray) -> None:
        """Subtract (O − Δ)x from the residual. That is the part of Ax that the sweeps omit."""
        if self._between.matrix is not None:
            places = self._between.places
            self._between.add_product(x, residual, -1)
            residual[places] += self._shift * x[places]

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(b, x)

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            f"Gauss-Seidel sweeps {self._description}, {self.sweeps} before and after\n"
        )


def v_cycle(
    levels: list[tuple[Symmetric, Level, int]], coarsest: Operator, description: str, scope: Scope
) -> TwoLevel:
    """Return the V-cycle on `levels`, which are listed finest first, down to a `coarsest` solver.

    Each item has a level's matrix, the next coarser `Level`, and the number of sweeps.
    """
    (matrix, level, sweeps), *coarser = levels
    coarse = v_cycle(coarser, coarsest, description, scope) if coarser else coarsest
    return TwoLevel(matrix, level, coarse, sweeps, description, scope)
