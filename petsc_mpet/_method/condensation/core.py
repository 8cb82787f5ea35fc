"""The chain of steps from the KSP's operator down to an MPET matrix, and back."""

import numpy as np
from petsc4py import PETSc

from ..._petsc import Scope, identity, mpi, null_space, orthonormal, read
from ..._solvers import InnerSolvers, Operator
from ..._system import Blocks, Fields, Fingerprint, FrontEnd, Layout, Role, ScaledOperator
from .fluxes import Fluxes
from .local import LocalFields
from .multipliers import Multipliers
from .renumbering import Renumbering, renumbering_for
from .step import Step


class Condensation:
    is_symmetric = True
    """Whether the operator was, at the last update."""
    given_null_space = PETSc.NullSpace()
    """The operator's, which a user may set after the set-up."""

    def __init__(self, pc: PETSc.PC, front_end: FrontEnd, scope: Scope) -> None:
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
        if fields.count(Role.MULTIPLIER):
            self._multipliers = Multipliers(comm, fields)
            fields = self._take(self._multipliers)
        if fields.count(Role.LOCAL):
            fields = self._take(LocalFields(comm, fields, front_end))
        if fields.count(Role.FLUX):
            self.fluxes = Fluxes(comm, fields, Role.FLUX)
            fields = self._take(self.fluxes)
        self._fields = fields

    def _take(self, step: Step) -> Fields:
        self.steps.append(step)
        return step.inner_fields

    def has(self, role: Role) -> bool:
        return bool(self._front_end.fields.count(role))

    def update(
        self,
        pc: PETSc.PC,
        fingerprint: Fingerprint,
        solid: InnerSolvers,
        fluid: InnerSolvers,
        temporary: Scope,
    ) -> Blocks:
        """Return the blocks of the MPET system. The `fingerprint` is that of the operator."""
        operator, self._scope = self._front_end.operator(pc), fluid.scope
        self._null_spaces: dict[int, PETSc.NullSpace] = {}
        if self._multipliers:
            operator = self._front_end.transposable(operator, temporary)
        matrix = self._front_end.assemble(operator, temporary)
        for step in self.steps:
            if isinstance(step, Multipliers):
                step.read_borders(matrix if self._renumbering else operator)
            matrix = temporary.own(step.update(matrix, fluid))
        if self.steps:
            fingerprint = Fingerprint(matrix, self._fields.mask(Role.DISPLACEMENT))
        blocks = Blocks(
            matrix, self._fields, fingerprint, _all_nodes(solid), fluid.scope, temporary
        )
        self.is_symmetric = blocks.symmetric and all(step.is_symmetric for step in self.steps)
        if blocks.symmetrized is not None:
            fluid.report.note("operator: not symmetric, so built on the nearest MPET system")
        return blocks

    def scaled(
        self, matrix: PETSc.Mat, fingerprint: Fingerprint, solid: InnerSolvers, scope: Scope
    ) -> ScaledOperator:
        """Return a matrix from which nothing has to be taken out."""
        return ScaledOperator(matrix, self._fields, fingerprint, _all_nodes(solid), scope, scope)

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
        rows = np.reshape(vectors, (len(vectors), len(self._fields.labels())))
        return null_space(mpi(space), orthonormal(mpi(space), rows), self._scope)


def _all_nodes(solid: InnerSolvers) -> bool:
    """A PC of the user's may rely on the block's having the rows of the displacement's space."""
    return bool(solid.chose("displacement_pc_type"))
