"""An incomplete Cholesky factorization with as little fill as keeps it stable."""

from petsc4py import PETSc

from .._petsc import Scope, mpi, random_vector, vector

# With more, the factor is nearly as dear as a complete one.
_MOST_FILL = 4
# A stable factorization M of A keeps the eigenvalues of M⁻¹A below this.
_LARGEST_EIGENVALUE = 3.0


class StableICC:
    """A PCPYTHON context for one rank's subdomain.

    Elasticity is no M-matrix, so on flat cells ICC meets negative or tiny pivots. PETSc
    answers with a multiple of the identity, which swamps the small rows of a graded mesh.
    More fill mends the pivots instead.
    """

    def __init__(self) -> None:
        self._icc = PETSc.PC()
        self._fill = 0

    def setUp(self, pc: PETSc.PC) -> None:
        _, matrix = pc.getOperators()
        for fill in range(1, _MOST_FILL):
            self._factor(matrix, fill, shift="nonzero")
            if not matrix.getSize()[0] or self._is_stable(matrix):
                return
        self._factor(matrix, _MOST_FILL, shift="positive_definite")

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._icc.apply(b, x)

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"ICC({self._fill})\n")

    def destroy(self, pc: PETSc.PC) -> None:
        self._icc.destroy()

    def _factor(self, matrix: PETSc.Mat, fill: int, shift: str) -> None:
        self._fill = fill
        self._icc.destroy().create(matrix.comm)
        self._icc.setType("icc")
        self._icc.setOperators(matrix)
        self._icc.setFactorLevels(fill)
        self._icc.setFactorOrdering("rcm")
        self._icc.setFactorShift(shift)
        self._icc.setUp()

    def _is_stable(self, matrix: PETSc.Mat) -> bool:
        negative_pivots, _, _ = self._icc.getFactorMatrix().getInertia()
        if negative_pivots:
            return False
        with Scope() as scope:
            lanczos = scope.own(PETSc.KSP().create(matrix.comm))
            lanczos.setType("cg")
            lanczos.setPC(self._icc)
            lanczos.setTolerances(max_it=10)
            lanczos.setComputeSingularValues(True)
            b = scope.own(vector(mpi(matrix), random_vector(mpi(matrix), matrix.getSize()[0])))
            lanczos.solve(b, scope.own(b.duplicate()))
            largest, _ = lanczos.computeExtremeSingularValues()
        return largest < _LARGEST_EIGENVALUE
