"""A two-level cycle with Gauss–Seidel smoothing, at the cost of one pass over the matrix."""

import numpy as np
from petsc4py import PETSc

from ._linalg import Scope, index_set, mpi, multiply, noise, sparse, triplets
from ._solver import Solver

_SOR = PETSc.Mat.SORType
_FORWARD = _SOR.FORWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS
_BACKWARD = _SOR.BACKWARD_SWEEP | _SOR.ZERO_INITIAL_GUESS


class TwoLevel:
    """A forward sweep, a coarse correction and a backward sweep; also a PCPYTHON context.

    With A = L + D + Lᵀ, the product AP kept from forming PᵀAP gives both residuals:

        y = (D + L)⁻¹ b,   c = (PᵀAP)⁻¹ (Pᵀb − (AP)ᵀy),   x = Pc + (D + Lᵀ)⁻¹ (Dy − APc).

    So each sweep reads one stored triangle, and A itself is not needed. PCMG, which
    computes residuals from A, takes three times as long.

    In parallel L stays within a rank. The entries O between ranks turn Dy into (D − O)y.
    With `definite` they are left out, which costs a few iterations but makes the cycle
    positive definite for any partition.
    """

    coarse: Solver

    def __init__(
        self, matrix: PETSc.Mat, prolongation: PETSc.Mat, definite: bool, scope: Scope
    ) -> None:
        own = scope.own
        self._prolongation, self._diagonal = prolongation, own(matrix.getDiagonal())
        with Scope() as temporary:
            # The copy lets go of A, which the product itself would keep.
            self.product = own(temporary.own(matrix.matMult(prolongation)).duplicate(copy=True))
        with Scope() as temporary:
            local = temporary.own(matrix.getDiagonalBlock())
            local.setBlockSize(1)  # PETSc sweeps over a symmetric matrix by points only.
            local.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._triangle = own(local.convert("seqsbaij", PETSc.Mat()))
        parallel = matrix.comm.size > 1
        self._between = own(_between_ranks(matrix)) if parallel and not definite else None
        self._rhs, self._solution = map(own, matrix.createVecs())
        self._local = [
            own(PETSc.Vec().createWithArray(x.array, comm=PETSc.COMM_SELF))
            for x in (self._rhs, self._solution)
        ]
        self._coarse_rhs, self._correction = (own(prolongation.createVecRight()) for _ in range(2))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        rhs, y = self._rhs, self._solution
        b.copy(rhs)
        self._triangle.SOR(*self._local, sortype=_FORWARD)

        self.product.multTranspose(y, self._coarse_rhs)
        self._coarse_rhs.scale(-1)
        self._prolongation.multTransposeAdd(b, self._coarse_rhs, self._coarse_rhs)
        self.coarse.solve(self._coarse_rhs, self._correction)

        self.product.mult(self._correction, rhs)
        if self._between is not None:
            self._between.multAdd(y, rhs, rhs)
        y.pointwiseMult(y, self._diagonal)
        rhs.aypx(-1, y)
        self._triangle.SOR(*self._local, sortype=_BACKWARD)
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
