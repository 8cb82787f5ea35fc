"""The chain of steps from the KSP's operator down to an MPET matrix, and back."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, identity, mpi, null_space, orthonormal, read
from ..._solvers import InnerSolvers, Operator
from ..._system import Fields, Fingerprint, FrontEnd, Layout, Role
from .fluxes import Fluxes
from .local import LocalFields
from .multipliers import Multipliers
from .renumbering import Renumbering, renumbering_for
from .step import Step


class Condensation:
    given_null_space = PETSc.NullSpace()
    """The operator's, which a user may set after the set-up."""

    def __init__(
        self, pc: PETSc.PC, front_end: FrontEnd, roles: tuple[Role, ...], scope: Scope
    ) -> None:
        """It takes out the fields with these `roles`."""
        self._front_end, comm, fields = front_end, mpi(pc), front_end.fields
        self._renumbering = renumbering_for(pc, front_end, scope)
        self.labels = fields.labels()
        """The field of each of the operator's rows."""
        self.steps: list[Step | Renumbering] = []
        if self._renumbering is not None:
            self.steps.append(self._renumbering)
            self.labels = self._renumbering.to_operator(self.labels)
        self._multipliers: Multipliers | None = None
        self.fluxes: Fluxes | None = None
        if Role.MULTIPLIER in roles and fields.count(Role.MULTIPLIER):
            self._multipliers = Multipliers(comm, fields)
            fields = self._take(self._multipliers)
        if Role.LOCAL in roles and fields.count(Role.LOCAL):
            fields = self._take(LocalFields(comm, fields, front_end))
        if Role.FLUX in roles and fields.count(Role.FLUX):
            self.fluxes = Fluxes(comm, fields, Role.FLUX)
            fields = self._take(self.fluxes)
        self.fields = fields
        """Those that are left."""

    def _take(self, step: Step) -> Fields:
        self.steps.append(step)
        return step.inner_fields

    def has(self, role: Role) -> bool:
        return bool(self._front_end.fields.count(role))

    def inner_rows(self, rows: NDArray) -> NDArray:
        """Return the places of some of the front end's rows among those that are left."""
        kept = np.arange(len(self._front_end.fields.labels()))
        for step in self.steps[self._renumbering is not None :]:
            kept = step.restrict(kept)
        return np.searchsorted(kept, rows)

    def update(
        self, pc: PETSc.PC, fingerprint: Fingerprint, solvers: InnerSolvers, temporary: Scope
    ) -> tuple[PETSc.Mat, Fingerprint]:
        """Return the matrix that is left, and its fingerprint, given the operator's."""
        operator, self._scope = self._front_end.operator(pc), solvers.scope
        self._null_spaces: dict[int, PETSc.NullSpace] = {}
        if self._multipliers:
            operator = self._front_end.transposable(operator, temporary)
        matrix = self._front_end.assemble(operator, temporary)
        for step in self.steps:
            if isinstance(step, Multipliers):
                step.read_borders(matrix if self._renumbering else operator)
            matrix = temporary.own(step.update(matrix, solvers))
        if self.steps:
            fingerprint = Fingerprint(matrix, self.fields.mask(Role.DISPLACEMENT))
        return matrix, fingerprint

    def extend(self, inner: Operator, layout: Layout, definite: bool) -> tuple[Operator, Layout]:
        """Return the solver and the layout for the operator, from those for the MPET system."""
        for step in reversed(self.steps):
            inner, layout = step.extend(inner, layout, definite)
        return inner, layout

    def near_null_space(self, pc: PETSc.PC) -> PETSc.NullSpace:
        return self._restricted(self._front_end.operator(pc).getNearNullSpace())

    def null_space(self) -> PETSc.NullSpace:
        space, known = self.given_null_space, self._null_spaces
        if space and identity(space) not in known:
            known[identity(space)] = self._restricted(space)
        return known[identity(space)] if space else space

    def _restricted(self, space: PETSc.NullSpace) -> PETSc.NullSpace:
        if not self.steps or not space:
            return space
        vectors = [read(x) for x in space.getVecs()]
        for step in self.steps:
            vectors = list(map(step.restrict, vectors))
        rows = np.reshape(vectors, (len(vectors), len(self.fields.labels())))
        return null_space(mpi(space), orthonormal(mpi(space), rows), self._scope)
