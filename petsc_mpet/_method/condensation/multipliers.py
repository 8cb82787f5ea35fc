"""Eliminating global multipliers, such as those for a floating body or for a pressure's mean.

These are the unknowns of UFL's "Real" element. Write the matrix as [K C; R E], with the multipliers
last, and let B ≈ K⁻¹ be the *inner* solver. The set-up computes BC, with one application of B for
each multiplier, and inverts the small dense Schur complement E − RBC. Each application of the block
factorization then needs only one application of B.

K is often singular, and B then amplifies a load that is not in K's range by about 10¹⁰. That part
of the result cancels in the block factorization, with the loss of ten digits. Each application
therefore starts from an estimate of the multipliers, whose residual is almost in K's range. In
exact arithmetic the estimate has no effect on the result.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import allreduce, mpi, multiply_sparse, numbering, scatter, sparse, submatrix
from ..._report import MPETError
from ..._solvers import InnerSolvers, Operator, block_factorization
from ..._system import FrontEnd, Layout, Role
from .step import Step


class Multipliers(Step):
    """The condensation step that eliminates the global multipliers."""

    def __init__(
        self, matrix: PETSc.Mat, operator: PETSc.Mat, front_end: FrontEnd, solvers: InnerSolvers
    ) -> None:
        """`operator` is the whole matrix, of any type. `matrix` has readable entries.

        `matrix` is either the whole matrix or only its block K.
        """
        super().__init__(comm := mpi(matrix), front_end.fields, Role.MULTIPLIER)
        self._solvers, self._numbers = solvers, numbering(comm, self._rows.shape)
        self._count = comm.allreduce(len(self._rows))

        # C, R and E come from products, as Firedrake's Real blocks have no entries to read.
        size, numbers = len(self._is_kept), self._numbers
        units = [scatter(numbers == k, self._rows, size) for k in range(self._count)]
        columns = np.array([multiply_sparse(operator, unit) for unit in units])
        rows = np.array([front_end.row_of_multiplier(operator, *x) for x in enumerate(units)])
        self._C, self._R = columns[:, self._kept].T, rows[:, self._kept]
        corner = [scatter(column[self._rows], numbers, self._count) for column in columns]
        self._E = allreduce(comm, corner).T

        is_whole = matrix.getSize() == operator.getSize()
        kept = self._kept if is_whole else np.arange(len(self._kept))
        self.matrix = submatrix(matrix, kept, kept)

    def extend(self, inner: Operator, layout: Layout, definite: bool) -> tuple[Operator, Layout]:
        if definite:
            raise MPETError(
                "Real multipliers need pc_mpet_type triangular and a Krylov method that allows a "
                "nonsymmetric preconditioner, such as ksp_type gmres."
            )
        images = np.transpose([inner(column) for column in self._C.T])
        RBC = allreduce(self._comm, self._R @ images)
        try:
            schur = np.linalg.inv(self._E - RBC)
        except np.linalg.LinAlgError as error:
            raise MPETError(
                "The system is singular, because the equations of its Real fields are not "
                "independent. Remove the Real field whose constraint repeats another."
            ) from error
        S, R, BC = (self._from_multipliers(x) for x in (schur[self._numbers], self._R.T, images))
        exact = block_factorization((self._kept, inner), (self._rows, S), R.T, BC)
        # This estimate of RB needs no further solves. It is exact if the system is symmetric.
        left = images.T * layout.factors
        RB = RBC @ np.linalg.pinv(allreduce(self._comm, left @ self._C)) @ left
        solver = Operator(
            partial(self._from_an_estimate, exact, schur, RB, self._C, self._E),
            partial(self._from_an_estimate, exact.T, schur.T, images.T, self._R.T, self._E.T),
        )
        # The convergence test needs the energy of a unit multiplier. Such a multiplier acts as a
        # force, whose energy is its square over the stiffness of the field that it acts on.
        energy = allreduce(self._comm, (self._C.T**2 / layout.stiffness[layout.labels]).sum())
        return solver, layout.extended(self._fields, self._is_kept, energy / self._count)

    def _from_an_estimate(
        self, solver: Operator, schur: NDArray, RB: NDArray, C: NDArray, E: NDArray, b: NDArray
    ) -> NDArray:
        """Estimate the multipliers, and correct the estimate by the `solver`."""
        load = scatter(b[self._rows], self._numbers, self._count) - RB @ b[self._kept]
        estimate, residual = schur @ allreduce(self._comm, load), b.copy()
        residual[self._kept] -= C @ estimate
        residual[self._rows] -= E[self._numbers] @ estimate
        return solver(residual) + scatter(estimate[self._numbers], self._rows, len(b))

    def _from_multipliers(self, rows: NDArray) -> Operator:
        """Return multiplication by a matrix with these local rows and a column per multiplier."""
        shape, (i, j) = (len(rows), len(self._rows)), np.indices(rows.shape)
        return self._solvers.operator(sparse(self._comm, shape, i, j, rows))
