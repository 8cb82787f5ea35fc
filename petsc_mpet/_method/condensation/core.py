"""The chain of eliminations from the KSP's matrix down to the inner system, and back.

The *operator* is the KSP's matrix. Each *step* eliminates the fields of one role: global
multipliers, local fields or Darcy fluxes. A first step may only renumber the rows. The *inner
system* is what remains, which for poroelasticity is the displacement and the pressures.

The *front end* is the adapter to the user's finite element library, and numbers the rows of the
fields. A `Layout` describes the fields to the convergence test. A `Scope` owns PETSc objects, and
destroys them at the same point on all ranks.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, mpi, null_space, orthonormal, read
from ..._solvers import InnerSolvers, Operator
from ..._system import Fields, Fingerprint, FrontEnd, Layout, Observation, Role
from .fluxes import Fluxes
from .local import LocalFields
from .multipliers import Multipliers
from .renumbering import Renumbering, renumbering_for
from .step import Step


@dataclass(frozen=True)
class Condensed:
    """The inner system of one operator, and the steps that produced it."""

    matrix: PETSc.Mat
    """The inner system's matrix, which is valid until the end of the set-up."""
    fingerprint: Fingerprint
    fields: Fields
    steps: list[Step | Renumbering]
    fluxes: Fluxes | None

    def extend(self, inner: Operator, layout: Layout, definite: bool) -> tuple[Operator, Layout]:
        """Return the solver and the layout for the operator, from those for the inner system.

        If `definite` is true, each step keeps the solver symmetric positive definite.
        """
        for step in reversed(self.steps):
            inner, layout = step.extend(inner, layout, definite)
        return inner, layout

    def restricted(self, space: PETSc.NullSpace, scope: Scope) -> PETSc.NullSpace:
        """Return a null space or near-null space of the operator, restricted to the inner rows."""
        if not self.steps or not space:
            return scope.own(space)
        vectors = [read(x) for x in space.getVecs()]
        for step in self.steps:
            vectors = list(map(step.restrict, vectors))
        rows = np.reshape(vectors, (len(vectors), len(self.fields.labels())))
        return null_space(mpi(space), orthonormal(mpi(space), rows), scope)


class Condensation:
    """Eliminates the fields with the given roles from any operator on one function space."""

    def __init__(
        self, pc: PETSc.PC, front_end: FrontEnd, roles: tuple[Role, ...], scope: Scope
    ) -> None:
        self._front_end, self._renumbering = front_end, renumbering_for(pc, front_end, scope)
        self._roles = [role for role in roles if self.has(role)]
        self.labels = self.to_operator(front_end.fields.labels())
        """The field of each of the operator's rows."""

    def has(self, role: Role) -> bool:
        return bool(self._front_end.fields.count(role))

    def to_operator(self, values: NDArray) -> NDArray:
        """Reorder an array of row data from the front end's numbering to the operator's."""
        return self._renumbering.to_operator(values) if self._renumbering else values

    def inner_rows(self, rows: NDArray) -> NDArray:
        """Convert rows from the front end's numbering to the inner system's."""
        fields = self._front_end.fields
        is_kept = np.array([field.role not in self._roles for field in fields.members])
        return np.searchsorted(np.flatnonzero(is_kept[fields.labels()]), rows)

    def condense(self, seen: Observation, solvers: InnerSolvers, temporary: Scope) -> Condensed:
        """Apply all steps to the observed operator. `temporary` owns the resulting matrices."""
        steps: list[Step | Renumbering] = []
        operator, matrix, fields, fluxes = seen.operator, seen.matrix, self._front_end.fields, None
        if self._renumbering:
            steps.append(self._renumbering)
            operator = matrix = temporary.own(self._renumbering.renumbered(matrix))
        for role in self._roles:
            step: Step
            if role is Role.MULTIPLIER:
                step = Multipliers(matrix, operator, self._front_end, solvers)
            elif role is Role.LOCAL:
                step = LocalFields(matrix, fields, self._front_end, solvers)
            else:
                step = fluxes = Fluxes(matrix, fields, self._front_end, solvers)
            steps.append(step)
            matrix, fields = temporary.own(step.matrix), step.inner_fields
        inner = Fingerprint(matrix, fields.mask(Role.DISPLACEMENT)) if steps else seen.fingerprint
        return Condensed(matrix, inner, fields, steps, fluxes)
