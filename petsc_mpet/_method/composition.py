"""The method. With the equations scaled by D, and all else condensed,

    D 𝒜 = [ A   Bᵀ ]        𝒜⁻¹ ≈ [ A   0 ]⁻¹ D,       Ŝ ≈ S + B A⁻¹ Bᵀ.
          [ B  −S  ],             [ B  −Ŝ ]

The upper triangle converges as fast. But it answers a load with no pressure at all, so the first
residual that a KSP measures its tolerance by can be off by decades. The diagonal form leaves out B,
and is positive definite wherever 𝒜 is symmetric.
"""

import numpy as np
from petsc4py import PETSc

from .._model import Model
from .._options import Settings
from .._petsc import Scope
from .._solvers import (
    IDENTITY,
    InnerSolvers,
    Operator,
    block_factorization,
    logged,
    projection,
    scaling,
)
from .._system import (
    Blocks,
    Fingerprint,
    FrontEnd,
    Layout,
    ReducedOperator,
    Role,
    ScaledOperator,
    layout_of,
    reduced_operator_for,
    refill,
)
from .candidates import factor_sizes
from .condensation import Condensation, unless_zero
from .elasticity import Elasticity
from .schur import SchurComplement


class Composition:
    """`update` leaves the `operator`, and what an iteration needs to know of the system."""

    operator: Operator
    layout: Layout
    reduced_operator: ReducedOperator | None = None

    def __init__(self, pc: PETSc.PC, front_end: FrontEnd, settings: Settings, scope: Scope) -> None:
        self._front_end = front_end
        self.condensation = Condensation(pc, front_end, scope)
        self._elasticity = Elasticity(front_end, scope)
        self._schur = SchurComplement(front_end, settings, scope)
        self._A, self._copy = IDENTITY, scope.own(Scope())
        sizes = factor_sizes(front_end.fields.dimension, settings.max_factor_size)
        self.solid, self.fluid = (scope.own(InnerSolvers(pc, sizes)) for _ in range(2))
        self.diagonal = np.zeros(len(self.condensation.labels))
        """That of the operator, or zero where it is not at hand."""

    def is_triangular(self, form: str) -> bool:
        """Whether there is a block to solve before the pressures, and this form does."""
        has = self.condensation.has
        return form == "triangular" and (has(Role.DISPLACEMENT) or has(Role.FLUX))

    def update(self, pc: PETSc.PC, fingerprint: Fingerprint, model: Model, form: str) -> None:
        """The solver for A is kept, unless the solid's KSPs have been destroyed."""
        condensation, solid, fluid = self.condensation, self.solid, self.fluid
        self.operator, self.reduced_operator = IDENTITY, None  # Frees their arrays.
        self._copy.destroy()
        with Scope() as scope:
            blocks = condensation.update(pc, fingerprint, solid, fluid, scope)
            if blocks.displacement is not None and not solid.made:
                self._A, near = IDENTITY, condensation.near_null_space(pc)  # Frees the old one.
                self._A = self._elasticity.update(blocks, near, solid)
            fluxes = condensation.fluxes
            S, mass = self._schur.update(blocks, self._A, fluxes, model, form, fluid, scope)

            inverse = self._factorization(blocks, self._A, S, form)
            # In the symmetric scaling, the null space is the transpose's too.
            null_space, D = condensation.null_space, blocks.row_factors
            left, right = (projection(null_space, blocks.comm, x) for x in (D, 1))
            self.operator, self.layout = condensation.extend(
                right @ inverse @ left, layout_of(blocks, mass), definite=form != "triangular"
            )
            if not condensation.steps:
                self._copy_free_rows(blocks)

    def keep(self, pc: PETSc.PC, fingerprint: Fingerprint) -> None:
        """Keep all solvers for a slightly different operator, but not the copy of the old one."""
        if (copy := self.reduced_operator) is None:
            return
        with Scope() as scope:
            self.reduced_operator = None  # In case of an interruption.
            matrix = self._front_end.assemble(self._front_end.operator(pc), scope)
            if refill(copy, matrix, fingerprint, self.layout, self.diagonal):
                self.reduced_operator = copy
            else:
                self._copy_free_rows(
                    self.condensation.scaled(matrix, fingerprint, self.solid, scope)
                )

    def serve(self, pc: PETSc.PC) -> None:
        """Take the options from this PC, which may not be the first."""
        self.solid.serve(pc)
        self.fluid.serve(pc)

    def _copy_free_rows(self, scaled: ScaledOperator) -> None:
        self._copy.destroy()
        self.diagonal = scaled.diagonal
        if copy := reduced_operator_for(scaled, self.layout):
            self.reduced_operator = self._copy.own(copy)

    def _factorization(self, blocks: Blocks, A: Operator, S: Operator, form: str) -> Operator:
        """A and S are the solvers for A and Ŝ."""
        D, entries, B = blocks.row_factors, blocks.diagonal, None
        if blocks.symmetric and not self.is_triangular(form):
            D, entries = np.where(blocks.solid, 1, -1) * np.abs(D), np.abs(entries)
        u = np.zeros(0, int) if blocks.displacement is None else blocks.displacement.ravel()
        p = np.flatnonzero(~blocks.solid)
        A, S = logged(A, "MPETDisplacement") if blocks.lower else A, logged(S, "MPETPressures")
        if self.condensation.has(Role.LOCAL):  # That step loads one at a time, and couples them.
            A, S = unless_zero(A, blocks.comm), unless_zero(S, blocks.comm)
        elif form == "triangular" and blocks.lower:
            B = scaling(1 / D[p]) @ self.fluid.operator(blocks.lower)

        free = np.where(blocks.fixed, -1, np.arange(len(D)))
        dirichlet = np.divide(1, entries, np.zeros(len(D)), where=blocks.fixed)
        first, schur = (free[u], A @ scaling(D[u])), (free[p], S @ scaling(-D[p]))
        return block_factorization(first, schur, lower=B, rest=dirichlet)
