"""The block factorization: the preconditioner for multiple-network poroelasticity (MPET).

Equation numbers refer to Piersanti, Lee, Thompson, Mardal and Rognes, "Parameter robust
preconditioning by congruence for multiple-network poroelasticity".

First `Condensation` eliminates any Darcy fluxes, global multipliers and *local fields* (those whose
diagonal block is a mass matrix). The remaining matrix 𝒜 has the displacement and pressures. With Λ
the diagonal matrix that scales each field's equation so that Λ𝒜 is symmetric, as in (4.10)–(4.11),

    Λ 𝒜 = [ A   Bᵀ ]        𝒜⁻¹ ≈ [ A   0 ]⁻¹ Λ,       Ŝ ≈ S + B A⁻¹ Bᵀ.
          [ B  −S  ],             [ B  −Ŝ ]

A is the displacement block, S is the block of all pressures, and B couples the two. `Elasticity`
builds the solver for A, and `SchurComplement` the solver for Ŝ.

The factorization has three *forms*. The argument `form` names one by its value of `pc_mpet_type`:

- "triangular" is the lower triangular factor above. The upper one converges as fast, but its
  response to a mechanical load has no pressure at all. The first preconditioned residual, to which
  a KSP's tolerance is relative, could then be wrong by several orders of magnitude.
- "diagonal" omits B, and is positive definite if 𝒜 is symmetric. It is based on the paper's (4.23).
- "naive" is "diagonal" without the change of variables that decouples the networks, as in (4.12).
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._options import Config
from .._petsc import Scope
from .._solvers import (
    IDENTITY,
    InnerSolvers,
    Operator,
    block_factorization,
    in_blocks,
    logged,
    projection,
    scaling,
)
from .._system import (
    Blocks,
    FrontEnd,
    Layout,
    Observation,
    ReducedOperator,
    Role,
    blocks_of,
    layout_of,
    reduced_operator_for,
    scaled_operator,
)
from .condensation import unless_zero
from .elasticity import Elasticity, SolidSolver
from .forms import check_method, form_for
from .method import Method, OnRows, Solvers, Task
from .schur import SchurComplement


class Composition(Method):
    """The method that builds the block factorization, for MPET systems."""

    def __init__(self, pc: PETSc.PC, front_end: FrontEnd, config: Config, scope: Scope) -> None:
        super().__init__(pc, front_end, config, (Role.MULTIPLIER, Role.LOCAL, Role.FLUX), scope)
        self._elasticity = Elasticity(front_end, scope)
        self._schur = SchurComplement(front_end, config.settings, scope)
        # A PC that the user chooses may rely on A having all rows of the displacement, so A then
        # keeps even the nodes at which every component has a Dirichlet condition.
        self._all_nodes = "displacement_pc_type" in config.inner

    def form_for(self, ksp_type: str) -> str:
        return self._settings.type or form_for(ksp_type)

    def check(self, ksp_type: str, form: str, solvers: Solvers) -> None:
        applied = form if self._is_triangular(form) else "diagonal"
        check_method(ksp_type, applied, solvers.is_symmetric)

    def _solid_rows(self) -> NDArray:
        return (self.condensation.labels == 0) & self.condensation.has(Role.DISPLACEMENT)

    def _is_triangular(self, form: str) -> bool:
        """Return whether the form is triangular, and there is a displacement or a flux."""
        has = self.condensation.has
        return form == "triangular" and (has(Role.DISPLACEMENT) or has(Role.FLUX))

    def build(self, task: Task) -> tuple[Solvers, ReducedOperator | None]:
        fluid, form = task.fluid, task.form
        with Scope() as temporary:
            system = self.condensation.condense(task.seen, fluid, temporary)
            inner = system.matrix, system.fields, system.fingerprint
            blocks = blocks_of(scaled_operator(*inner, self._all_nodes, temporary), temporary)
            if blocks.symmetrized is not None:
                fluid.report.decide("operator: not symmetric, so built on the nearest MPET system")

            solid = task.solid if isinstance(task.solid, SolidSolver) else None
            if isinstance(task.solid, InnerSolvers) and blocks.displacement is not None:
                near_null_space = system.restricted(
                    task.seen.operator.getNearNullSpace(), temporary
                )
                solid = self._elasticity.build(blocks, near_null_space, task.solid)
            A = solid.inverse if solid else IDENTITY
            pressure_solver = self._schur.build(
                blocks, A, system.fluxes, task.model, form, fluid, temporary
            )

            on_rows = self._factorization(blocks, A, pressure_solver.inverse, form, fluid.scope)
            dirichlet = _dirichlet_solution(blocks, self._is_triangular(form))
            inverse = on_rows(np.arange(len(dirichlet)), dirichlet)
            # Λ𝒜 is symmetric, so the null space of 𝒜 is also that of (Λ𝒜)ᵀ.
            null_space = system.restricted(task.pc.getOperators()[0].getNullSpace(), fluid.scope)
            inverse = projection(null_space) @ inverse @ projection(null_space, blocks.row_factors)
            operator, layout = system.extend(
                inverse, layout_of(blocks, pressure_solver.mass), form != "triangular"
            )
            solvers = Solvers(
                operator,
                layout,
                solid,
                fluid,
                inverse_norm=max(pressure_solver.inverse_norm, solid.inverse_norm if solid else 1),
                is_symmetric=blocks.symmetric and all(x.is_symmetric for x in system.steps),
                on_rows=None if system.steps else on_rows,
            )
            return solvers, None if system.steps else reduced_operator_for(blocks, layout)

    def copy_free_rows(self, seen: Observation, layout: Layout) -> ReducedOperator | None:
        with Scope() as scope:
            fields, all_nodes = self.front_end.fields, self._all_nodes
            scaled = scaled_operator(seen.matrix, fields, seen.fingerprint, all_nodes, scope)
            return reduced_operator_for(scaled, layout)

    def _factorization(
        self, blocks: Blocks, A: Operator, S: Operator, form: str, scope: Scope
    ) -> OnRows:
        """Return the block factorization, as a function of the rows' positions in a vector.

        The arguments A and S are the solvers for A and Ŝ. The returned function takes `places`, the
        position of each matrix row in the vector or −1, and `rest`, the factors by which to
        multiply the vector's other entries, such as those of the Dirichlet rows.
        """
        scales, B = blocks.row_factors, None
        if blocks.symmetric and not self._is_triangular(form):
            scales = np.where(blocks.solid, 1, -1) * np.abs(scales)
        u = np.zeros(0, int) if blocks.displacement is None else blocks.displacement.ravel()
        p = np.flatnonzero(~blocks.solid)
        A, S = logged(A, "MPETDisplacement") if blocks.lower else A, logged(S, "MPETPressures")
        if self.condensation.has(Role.LOCAL):
            # `LocalFields` applies the coupling B itself. It calls this solver twice, each time
            # with a zero right-hand side for one of the two blocks.
            A, S = unless_zero(A, blocks.comm), unless_zero(S, blocks.comm)
        elif form == "triangular" and blocks.lower:
            B = scaling(1 / scales[p]) @ in_blocks(blocks.lower, blocks.triangle.width, scope)
        A, S, fixed = A @ scaling(scales[u]), S @ scaling(-scales[p]), blocks.fixed

        def on_rows(places: NDArray, rest: NDArray | float) -> Operator:
            free = np.where(fixed, -1, places)
            return block_factorization((free[u], A), (free[p], S), lower=B, rest=rest)

        return on_rows


def _dirichlet_solution(blocks: Blocks, is_triangular: bool) -> NDArray:
    """Return the inverse diagonal in the Dirichlet rows, and zero in the other rows.

    The values are made positive if the preconditioner has to be positive definite.
    """
    entries = np.abs(blocks.diagonal) if blocks.symmetric and not is_triangular else blocks.diagonal
    return np.divide(1, entries, np.zeros(len(entries)), where=blocks.fixed)
