"""The method. With the equations scaled by D, and all else condensed,

    D 𝒜 = [ A   Bᵀ ]        𝒜⁻¹ ≈ [ A   0 ]⁻¹ D,       Ŝ ≈ S + B A⁻¹ Bᵀ.
          [ B  −S  ],             [ B  −Ŝ ]

The upper triangle converges as fast. But it answers a load with no pressure at all, so the first
residual that a KSP measures its tolerance by can be off by decades. The diagonal form leaves out B,
and is positive definite wherever 𝒜 is symmetric.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._model import Model
from .._options import Settings
from .._petsc import Scope
from .._solvers import (
    IDENTITY,
    Operator,
    block_factorization,
    in_blocks,
    logged,
    projection,
    scaling,
)
from .._system import (
    Blocks,
    Fingerprint,
    FrontEnd,
    Role,
    ScaledOperator,
    layout_of,
    reduced_operator_for,
    refill,
)
from .condensation import unless_zero
from .elasticity import Elasticity
from .forms import check_method, form_for
from .method import Method
from .schur import SchurComplement

_Placed = Callable[[NDArray, NDArray | float], Operator]
"""Takes each row's place in a vector, and the factors on the other entries. Gives the solver."""


class Composition(Method):
    _factorization_on: _Placed | None = None

    def __init__(self, pc: PETSc.PC, front_end: FrontEnd, settings: Settings) -> None:
        super().__init__(pc, front_end, settings, (Role.MULTIPLIER, Role.LOCAL, Role.FLUX))
        self._elasticity = Elasticity(front_end, self._scope)
        self._schur = SchurComplement(front_end, settings, self._scope)
        self._A, self._copy = IDENTITY, self._scope.own(Scope())
        self._is_symmetric = True

    def form_for(self, ksp_type: str) -> str:
        return self._settings.type or form_for(ksp_type)

    def check(self, ksp_type: str, form: str) -> None:
        check_method(
            ksp_type, form if self._is_triangular(form) else "diagonal", self._is_symmetric
        )

    def fingerprint(self, operator: PETSc.Mat) -> Fingerprint:
        labels = self.condensation.labels
        return Fingerprint(
            operator, (labels == 0) & self.condensation.has(Role.DISPLACEMENT), labels
        )

    def _is_triangular(self, form: str) -> bool:
        """Whether there is a block to solve before the pressures, and this form does."""
        has = self.condensation.has
        return form == "triangular" and (has(Role.DISPLACEMENT) or has(Role.FLUX))

    def update(
        self, pc: PETSc.PC, fingerprint: Fingerprint, model: Model, form: str
    ) -> Fingerprint:
        """The solver for A is kept, unless the solid's KSPs have been destroyed."""
        condensation, solid, fluid = self.condensation, self.solid, self.fluid
        self.operator = self.reduced_pc = IDENTITY  # Frees their arrays.
        self.reduced_operator = self._factorization_on = None
        self._copy.destroy()
        with Scope() as scope:
            matrix, inner = condensation.update(pc, fingerprint, fluid, scope)
            blocks = Blocks(matrix, condensation.fields, inner, self._all_nodes, scope)
            self._is_symmetric = blocks.symmetric and all(
                x.is_symmetric for x in condensation.steps
            )
            if blocks.symmetrized is not None:
                fluid.report.note("operator: not symmetric, so built on the nearest MPET system")
            if blocks.displacement is not None and not solid.made:
                self._A, near = IDENTITY, condensation.near_null_space(pc)  # Frees the old one.
                self._A = self._elasticity.update(blocks, near, solid)
            fluxes = condensation.fluxes
            S, mass = self._schur.update(blocks, self._A, fluxes, model, form, fluid, scope)

            self._factorization_on = self._factorization(blocks, self._A, S, form)
            dirichlet = _dirichlet_solution(blocks, self._is_triangular(form))
            inverse = self._factorization_on(np.arange(len(dirichlet)), dirichlet)
            # In the symmetric scaling, the null space is the transpose's too.
            null_space, D = condensation.null_space, blocks.row_factors
            left, right = (projection(null_space, x) for x in (D, 1))
            self.operator, self.layout = condensation.extend(
                right @ inverse @ left, layout_of(blocks, mass), definite=form != "triangular"
            )
            if not condensation.steps:
                self._copy_free_rows(blocks)
        return fingerprint

    def keep(self, pc: PETSc.PC, fingerprint: Fingerprint) -> None:
        """Only the copy of the free rows has to follow."""
        if (copy := self.reduced_operator) is None:
            return
        with Scope() as scope:
            self.reduced_operator = None  # In case of an interruption.
            matrix = self._front_end.assemble(self._front_end.operator(pc), scope)
            if refill(copy, matrix, fingerprint, self.layout, self.diagonal):
                self.reduced_operator = copy
            else:
                fields = self.condensation.fields
                self._copy_free_rows(
                    ScaledOperator(matrix, fields, fingerprint, self._all_nodes, scope)
                )

    @property
    def _all_nodes(self) -> bool:
        """A PC of the user's may rely on the block's having all rows of the displacement."""
        return bool(self.solid.chose("displacement_pc_type"))

    def _copy_free_rows(self, scaled: ScaledOperator) -> None:
        self._copy.destroy()
        self.diagonal = scaled.diagonal
        if copy := reduced_operator_for(scaled, self.layout):
            self.reduced_operator = self._copy.own(copy)
            assert self._factorization_on is not None
            self.reduced_pc = self._factorization_on(copy.rows.places, 0)

    def _factorization(self, blocks: Blocks, A: Operator, S: Operator, form: str) -> _Placed:
        """A and S are the solvers for A and Ŝ."""
        D, B = blocks.row_factors, None
        if blocks.symmetric and not self._is_triangular(form):
            D = np.where(blocks.solid, 1, -1) * np.abs(D)
        u = np.zeros(0, int) if blocks.displacement is None else blocks.displacement.ravel()
        p = np.flatnonzero(~blocks.solid)
        A, S = logged(A, "MPETDisplacement") if blocks.lower else A, logged(S, "MPETPressures")
        if self.condensation.has(Role.LOCAL):  # That step loads one at a time, and couples them.
            A, S = unless_zero(A, blocks.comm), unless_zero(S, blocks.comm)
        elif form == "triangular" and blocks.lower:
            B = scaling(1 / D[p]) @ in_blocks(blocks.lower, blocks.triangle.width, self.fluid.scope)
        A, S, fixed = A @ scaling(D[u]), S @ scaling(-D[p]), blocks.fixed

        def placed(places: NDArray, rest: NDArray | float) -> Operator:
            free = np.where(fixed, -1, places)
            return block_factorization((free[u], A), (free[p], S), lower=B, rest=rest)

        return placed


def _dirichlet_solution(blocks: Blocks, is_triangular: bool) -> NDArray:
    """Return the factors that solve those rows, and are positive in a definite form."""
    entries = np.abs(blocks.diagonal) if blocks.symmetric and not is_triangular else blocks.diagonal
    return np.divide(1, entries, np.zeros(len(entries)), where=blocks.fixed)
