"""A two-level cycle with Gauss–Seidel smoothing, at the cost of one pass over the matrix."""

import numpy as np
from petsc4py import PETSc

from .._petsc import Scope, Solver, index_set, mpi, multiply, noise, sparse, triplets, vector

_SOR = PETSc.Mat.SORType


class Sweeps:
    """Gauss–Seidel from `rhs` to `solution`, on one stored triangle of A = L + D + Lᵀ.

    In parallel L stays within a rank, and O holds the entries between ranks. With `definite` the
    second sweep does not see them, which costs a few iterations but makes the cycle positive
    definite for any partition.
    """

    definite = True

    def __init__(self, matrix: PETSc.Mat, scope: Scope) -> None:
        self.diagonal = scope.own(matrix.getDiagonal())
        self.between_ranks = scope.own(_between_ranks(matrix)) if matrix.comm.size > 1 else None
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

    def sweep(self, direction: int) -> None:
        self._triangle.SOR(*self._local, sortype=direction | _SOR.ZERO_INITIAL_GUESS)

    def sweep_there_and_back(self) -> None:
        """This overwrites `rhs`, and takes three quarters of the time of PETSc's own."""
        self.sweep(_SOR.FORWARD_SWEEP)
        self.rhs.pointwiseMult(self.solution, self.diagonal)
        self.sweep(_SOR.BACKWARD_SWEEP)

    def multiply_within_rank(self) -> None:
        """Set `rhs` to (A − O) times `solution`."""
        self._triangle.mult(*self._local[::-1])


class TwoLevel:
    """A forward sweep, a coarse correction and a backward sweep.

    The product AP kept from forming PᵀAP gives both residuals:

        y = (D + L)⁻¹ b,   c = (PᵀAP)⁻¹ (Pᵀb − (AP)ᵀy),   x = Pc + (D + Lᵀ)⁻¹ (Dy − Oy − APc).

    So each sweep reads one stored triangle, and A itself is not needed. PCMG, which
    computes residuals from A, takes three times as long.
    """

    twice = False
    """Whether to sweep in both directions on each side, which pays on cells of poor shape."""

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
        b.copy(self._sweeps.rhs)
        (self._sweep_twice if self.twice else self._sweep_once)(b, x)

    def _sweep_once(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        sweeps, rhs, y = self._sweeps, self._sweeps.rhs, self._sweeps.solution
        sweeps.sweep(_SOR.FORWARD_SWEEP)

        self._product.multTranspose(y, self._coarse_rhs)
        self._coarse_rhs.scale(-1)
        self._prolongation.multTransposeAdd(b, self._coarse_rhs, self._coarse_rhs)
        self._coarse.solve(self._coarse_rhs, self._correction)

        self._product.mult(self._correction, rhs)
        if sweeps.between_ranks is not None and not sweeps.definite:
            sweeps.between_ranks.multAdd(y, rhs, rhs)
        y.pointwiseMult(y, sweeps.diagonal)
        rhs.aypx(-1, y)
        sweeps.sweep(_SOR.BACKWARD_SWEEP)
        self._prolongation.multAdd(self._correction, y, x)

    def _sweep_twice(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        sweeps, rhs, y = self._sweeps, self._sweeps.rhs, self._sweeps.solution
        sweeps.sweep_there_and_back()

        sweeps.multiply_within_rank()
        rhs.aypx(-1, b)
        residual = rhs
        if sweeps.between_ranks is not None:
            residual = x
            sweeps.between_ranks.mult(y, residual)
            residual.aypx(-1, rhs)
            if not sweeps.definite:
                residual.copy(rhs)
        self._prolongation.multTranspose(residual, self._coarse_rhs)
        self._coarse.solve(self._coarse_rhs, self._correction)

        self._prolongation.multAdd(self._correction, y, x)
        self._correction.scale(-1)
        self._product.multAdd(self._correction, rhs, rhs)
        sweeps.sweep_there_and_back()
        x.axpy(1, y)


class OnFreeRows:
    """A cycle that leaves out the Dirichlet rows of a block, as a PCPYTHON context.

    On a folded brain they are half of all rows, and passing over them would double its time.
    """

    def __init__(self, cycle: TwoLevel, block: PETSc.Mat, free: PETSc.IS, scope: Scope) -> None:
        self.cycle, zeros = cycle, np.zeros(free.getLocalSize())
        self._rhs, self._solution = (scope.own(vector(mpi(block), zeros)) for _ in range(2))
        with Scope() as temporary:
            whole = temporary.own(block.createVecRight())
            self._scatter = scope.own(PETSc.Scatter().create(whole, free, self._rhs, None))

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._scatter.scatter(b, self._rhs)
        self.cycle.solve(self._rhs, self._solution)
        x.zeroEntries()
        self._scatter.scatter(self._solution, x, mode=PETSc.ScatterMode.REVERSE)

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        kind = "Symmetric " * self.cycle.twice
        viewer.printfASCII(f"{kind}Gauss-Seidel sweeps around a degree-1 level\n")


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
