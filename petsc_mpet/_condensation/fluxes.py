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
    ROUNDING,
    InnerSolvers,
    Scope,
    add,
    anywhere,
    diagonal,
    index_set,
    mpi,
    multiply,
    noise,
    read,
    scale,
    solve,
    submatrix,
    total,
)
from .._report import MPETError
from .._system import Fields, Layout
from .step import Action, SplitOff

_DEFAULTS = {"ksp_type": "preonly", "pc_type": "sor", "pc_sor_its": 2}


class Fluxes(SplitOff):
    def __init__(self, matrix: PETSc.Mat, fields: Fields, solvers: InnerSolvers) -> None:
        scope, rows = solvers.scope, np.sort(np.concatenate(fields.fluxes))
        super().__init__(mpi(matrix), fields, rows, scope)
        self.inner_fields = fields.renumbered(self._kept, fluxes=[])
        self._fluxes = scope.own(index_set(matrix, rows))
        self._others = scope.own(index_set(matrix, np.flatnonzero(self._kept)))
        self._divergence = scope.own(submatrix(matrix, self._others, self._fluxes))
        self._gradient = scope.own(submatrix(matrix, self._fluxes, self._others))

        mass = scope.own(submatrix(matrix, self._fluxes, self._fluxes))
        self._diagonal = diagonal(mass)
        if anywhere(self._comm, self._diagonal == 0):
            raise MPETError("Not an MPET system: a flux lacks Darcy's term z·y/K in some cells.")
        self._signs = np.sign(self._diagonal)
        scale(mass, self._signs)
        self._mass = solvers.make("flux_", mass, _DEFAULTS)

    def is_symmetric(self) -> bool:
        """Whether the divergence is the transpose of the gradient."""
        probe = noise(self._comm, len(self._rows))
        mirrored = multiply(self._gradient, probe, transpose=True)
        gap = multiply(self._divergence, probe) - mirrored
        skew, size = total(self._comm, [gap @ gap, mirrored @ mirrored])
        return bool(skew <= ROUNDING * size)

    def condense(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the matrix for the other unknowns."""
        result = submatrix(matrix, self._others, self._others)
        with Scope() as temporary:
            darcy = temporary.own(self._gradient.duplicate(copy=True))
            scale(darcy, 1 / self._diagonal)
            add(result, temporary.own(self._divergence.matMult(darcy)), -1)
        self._inner_diagonal = diagonal(result)
        return result

    def wrap(self, action: Action, layout: Layout, definite: bool) -> tuple[Action, Layout]:
        def apply(x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
            values = read(x)
            inner, forces = values[self._kept], values[self._rows]
            if definite:
                fluxes = solve(self._mass, self._comm, forces)
                inner = self._apply_inner(action, inner, transpose)
            elif transpose:
                inner = self._apply_inner(action, inner, transpose)
                forces = forces - multiply(self._divergence, inner, transpose=True)
                fluxes = self._signs * solve(self._mass, self._comm, forces)
            else:
                fluxes = solve(self._mass, self._comm, self._signs * forces)
                inner = self._apply_inner(action, inner - multiply(self._divergence, fluxes), False)
            self._join(inner, fluxes, y)

        stiffness, compliances = self._stiffness(layout), 1 / np.abs(self._diagonal)
        return apply, layout.extended(self._fields, self._kept, stiffness, compliances)

    def _stiffness(self, layout: Layout) -> NDArray:
        """Return each flux's, from its share of a rough pressure's energy."""
        probe = noise(self._comm, len(layout.labels)) * ~layout.fixed
        fluxes = multiply(self._gradient, probe) / self._diagonal
        scaling = layout.stiffness[layout.labels] / np.abs(self._inner_diagonal).clip(1e-300)
        work = fluxes * multiply(
            self._divergence, probe * np.where(self._inner_diagonal, scaling, 0), transpose=True
        )
        which = self._fields.labels()[self._rows] - len(layout.names)
        count = len(self._fields.fluxes)
        energy, size = total(self._comm, [np.bincount(which, x, count) for x in (work, fluxes**2)])
        return np.where(size > 0, np.abs(energy) / size.clip(1e-300), 1)
