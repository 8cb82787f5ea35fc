"""Darcy's law with the fluxes as unknowns.

Eliminating each flux by the diagonal of its mass matrix Mⱼ leaves the pressures with

    Γ⊗M + blockdiag(div diag(Mⱼ)⁻¹ divᵀ),

which has the form τK⊗L + Γ⊗M again, so the same P decouples it. The fluxes are solved first,
beside the displacement, and their divergence goes to the pressures.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    AT_ALL,
    CHOLESKY,
    ROUNDING,
    SSOR,
    Defaults,
    InnerSolvers,
    OnArrays,
    Scope,
    add,
    allreduce,
    any_rank,
    diagonal,
    first_for_matrix,
    is_factorable,
    matmul,
    mpi,
    multiply,
    numbering,
    random_vector,
    read,
    scale,
    sparse,
    submatrix,
)
from .._report import MPETError, Report
from .._system import Darcy, Fields, Layout, NetworkBlock
from .step import Action, SplitOff

_MASS_SOLVERS: dict[str, Defaults] = {
    "SSOR": SSOR,
    "ICC": {"pc_type": "bjacobi", "sub_pc_type": "icc"},
    "Cholesky": CHOLESKY,
}
# More steps on a random error would show in the outer count.
_MOST_STEPS = 3


class Fluxes(SplitOff):
    def __init__(
        self, matrix: PETSc.Mat, fields: Fields, solvers: InnerSolvers, report: Report
    ) -> None:
        scope, rows = solvers.scope, np.sort(np.concatenate(fields.fluxes))
        super().__init__(mpi(matrix), fields, rows, scope)
        self.inner_fields = fields.renumbered(self._kept, fluxes=[])
        self._others = others = np.flatnonzero(self._kept)
        self._divergence = OnArrays(submatrix(matrix, others, rows), scope)
        self._gradient = scope.own(submatrix(matrix, rows, others))

        self._mass = OnArrays(mass := submatrix(matrix, rows, rows), scope)
        self._diagonal = diagonal(mass)
        if any_rank(self._comm, self._diagonal == 0):
            raise MPETError("Not an MPET system: a flux lacks Darcy's term z·y/K in some cells.")
        self._signs = np.sign(self._diagonal)
        scale(mass, self._signs)
        self._solver = _mass_solver(mass, fields.dimension, solvers, report)

    def darcy(self, block: NetworkBlock, row_factors: NDArray, scope: Scope) -> Darcy:
        """Return the block as it would be with the whole mass matrices."""
        rows, size = self.inner_fields.networks, len(row_factors)
        shape, places = (size, rows.size), numbering(self._comm, rows.shape)
        selection = scope.own(sparse(self._comm, shape, rows, places, block.free))
        gradient = scope.own(matmul(self._gradient, selection))
        scale(gradient, self._signs)
        scale(selection, -row_factors)
        divergence = scope.own(
            matmul(scope.own(selection.transpose(PETSc.Mat())), self._divergence.matrix)
        )
        return Darcy(block, self._mass.matrix, self._solver, gradient, divergence)

    def is_symmetric(self) -> bool:
        """Whether the divergence is the transpose of the gradient."""
        probe = random_vector(self._comm, len(self._rows))
        mirrored = multiply(self._gradient, probe, transpose=True)
        gap = self._divergence.multiply(probe) - mirrored
        skew, size = allreduce(self._comm, [gap @ gap, mirrored @ mirrored])
        return bool(skew <= ROUNDING * size)

    def condense(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the matrix for the other unknowns."""
        result = submatrix(matrix, self._others, self._others)
        with Scope() as temporary:
            darcy = temporary.own(self._gradient.duplicate(copy=True))
            scale(darcy, 1 / self._diagonal)
            add(result, temporary.own(self._divergence.matrix.matMult(darcy)), -1)
        self._inner_diagonal = diagonal(result)
        return result

    def wrap(self, action: Action, layout: Layout, definite: bool) -> tuple[Action, Layout]:
        def apply(x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
            values = read(x)
            inner, forces = values[self._kept], values[self._rows]
            if definite:
                fluxes = self._mass.solve(self._solver.solve, forces)
                inner = self._apply_inner(action, inner, transpose)
            elif transpose:
                inner = self._apply_inner(action, inner, transpose)
                forces = forces - self._divergence.multiply(inner, transpose=True)
                fluxes = self._signs * self._mass.solve(self._solver.solve, forces)
            else:
                fluxes = self._mass.solve(self._solver.solve, self._signs * forces)
                inner = self._apply_inner(action, inner - self._divergence.multiply(fluxes), False)
            self._join(inner, fluxes, y)

        return apply, layout.extended(self._fields, self._kept, self._stiffness(layout))

    def _stiffness(self, layout: Layout) -> NDArray:
        """Return each flux's, from its share of a rough pressure's energy.

        Over a step of no length it has no share, and counts as if it had all.
        """
        probe = random_vector(self._comm, len(layout.labels)) * ~layout.fixed
        fluxes = multiply(self._gradient, probe) / self._diagonal
        scaling = layout.stiffness[layout.labels] / np.abs(self._inner_diagonal).clip(1e-300)
        work = fluxes * self._divergence.multiply(
            probe * np.where(self._inner_diagonal, scaling, 0), transpose=True
        )
        which = self._fields.labels()[self._rows] - len(layout.names)
        count = len(self._fields.fluxes)
        energy, size = allreduce(
            self._comm, [np.bincount(which, x, count) for x in (work, fluxes**2)]
        )
        whole = allreduce(self._comm, layout.stiffness[layout.labels] @ probe**2)
        return np.divide(np.where(energy, abs(energy), whole), size, np.ones(count), where=size > 0)


def _mass_solver(
    mass: PETSc.Mat, dimension: int, solvers: InnerSolvers, report: Report
) -> PETSc.KSP:
    names = list(_MASS_SOLVERS)
    if solvers.tuned("flux_"):
        del names[1:]
    elif not is_factorable(mass.getSize()[0], dimension, AT_ALL):
        names.remove("Cholesky")
    candidates = [_MASS_SOLVERS[name] for name in names]
    solver, trials = first_for_matrix("flux_", mass, candidates, _MOST_STEPS, solvers)
    if len(trials) > 1:
        why = f"as SSOR needs {trials[0].steps:.0f} steps on a random error"
        report.note(f"fluxes: {names[len(trials) - 1]}, {why}")
    return solver
