"""A two-level cycle with Gauss–Seidel smoothing, at the cost of one pass over the matrix."""

import numpy as np
from petsc4py import PETSc

from .._petsc import Scope, Solver, index_set, mpi, multiply, noise, sparse, triplets

_SOR = PETSc.Mat.SORType


class Sweeps:
    """Gauss–Seidel from `rhs` to `solution`, on one stored triangle of A = L + D + Lᵀ.

    In parallel L stays within a rank. The entries O between ranks turn the cycle's Dy into
    (D − O)y. With `definite` they are left out, which costs a few iterations but makes the
    cycle positive definite for any partition.
    """

    def __init__(self, matrix: PETSc.Mat, definite: bool, scope: Scope) -> None:
        self.diagonal = scope.own(matrix.getDiagonal())
        self.between_ranks = None
        if matrix.comm.size > 1 and not definite:
            self.between_ranks = scope.own(_between_ranks(matrix))
        with Scope() as temporary:
            local = temporary.own(matrix.getDiagonalBlock())
            local.setBlockSize(1)  # PETSc sweeps over a symmetric matrix by points only.
            local.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._triangle = scope.own(local.convert("seqsbaij", PETSc.Mat()))
        self.rhs, self.solution = (scope.own(self.diagonal.duplicate()) for _ in range(2))
        self._local = [
            scope.own(PETSc.Vec().createWithArray(x.array, comm=PETSc.COMM_SELF))
            for x in (self.rhs, self.solution)
        ]

    def forward(self) -> None:
        self._triangle.SOR(*self._local, sortype=_SOR.FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)

    def backward(self) -> None:
        self._triangle.SOR(*self._local, sortype=_SOR.BACKWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS)


class TwoLevel:
    """A forward sweep, a coarse correction and a backward sweep; also a PCPYTHON context.

    The product AP kept from forming PᵀAP gives both residuals:

        y = (D + L)⁻¹ b,   c = (PᵀAP)⁻¹ (Pᵀb − (AP)ᵀy),   x = Pc + (D + Lᵀ)⁻¹ (Dy − APc).

    So each sweep reads one stored triangle, and A itself is not needed. PCMG, which
    computes residuals from A, takes three times as long.
    """

    def __init__(
        self,
        sweeps: Sweeps,
        prolongation: PETSc.Mat,
        product: PETSc.Mat,
        coarse: Solver,
        scope: Scope,
    ) -> None:
        self._sweeps, self._coarse = sweeps, coarse
        self._prolongation, self._product = prolongation, product
        self._coarse_rhs, self._correction = (scope.own(product.createVecRight()) for _ in range(2))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        sweeps, rhs, y = self._sweeps, self._sweeps.rhs, self._sweeps.solution
        b.copy(rhs)
        sweeps.forward()

        self._product.multTranspose(y, self._coarse_rhs)
        self._coarse_rhs.scale(-1)
        self._prolongation.multTransposeAdd(b, self._coarse_rhs, self._coarse_rhs)
        self._coarse.solve(self._coarse_rhs, self._correction)

        self._product.mult(self._correction, rhs)
        if sweeps.between_ranks is not None:
            sweeps.between_ranks.multAdd(y, rhs, rhs)
        y.pointwiseMult(y, sweeps.diagonal)
        rhs.aypx(-1, y)
        sweeps.backward()
        self._prolongation.multAdd(self._correction, y, x)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(b, x)

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("Gauss-Seidel sweeps around a degree-1 level\n")


def _between_ranks(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the entries that couple this rank's rows to the unknowns of other ranks."""
    comm, (first, last) = mpi(matrix), matrix.getOwnershipRange()
    probe = noise(comm, last - first)
    with Scope() as scope:
        within = multiply(scope.own(matrix.getDiagonalBlock()), probe)
        interface = np.flatnonzero(multiply(matrix, probe) != within)
        strip = scope.own(matrix.createSubMatrix(scope.own(index_set(matrix, interface))))
        rows, columns, values = triplets(strip)
    outside = (columns < first) | (columns >= last)
    return sparse(comm, matrix.getLocalSize(), interface[rows], columns, values * outside)
