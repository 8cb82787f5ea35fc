"""The chain of steps from the KSP's operator down to an MPET matrix, and back."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .._petsc import InnerSolvers, Scope, identity, mpi, null_space, orthonormal, read
from .._report import Report
from .._system import Blocks, FrontEnd, Layout, ReducedOperator
from .compact import reduced_operator_for
from .fluxes import Fluxes
from .local import LocalFields
from .multipliers import Multipliers
from .renumbering import Renumbering
from .step import Action, Step


class Core:
    """The MPET `matrix` within an operator, with its `fields`."""

    def __init__(
        self,
        operator: PETSc.Mat,
        renumbering: Renumbering | None,
        front_end: FrontEnd,
        solvers: InnerSolvers,
        report: Report,
        temporary: Scope,
    ) -> None:
        self._solvers = solvers
        self.steps: list[Step] = []
        self.fluxes: Fluxes | None = None
        self.symmetric = True
        """Whether what the steps have taken out was."""
        self.fields = front_end.fields
        if self.fields.multipliers is not None:
            operator = front_end.transposable(operator, temporary)
        self.matrix = front_end.assemble(operator, temporary)
        if renumbering is not None:
            self.steps.append(renumbering)
            operator = self.matrix = temporary.own(renumbering.matrix(self.matrix))
        if self.fields.multipliers is not None:
            multipliers = Multipliers(operator, self.fields, solvers.scope)
            self._take(multipliers)
            self.matrix = multipliers.condense(self.matrix, temporary)
        if self.fields.local:
            local = LocalFields(self.matrix, self.fields, solvers)
            self._take(local)
            self.symmetric = local.symmetric
            self.matrix = temporary.own(local.condense(self.matrix, front_end))
        if self.fields.fluxes:
            self.fluxes = fluxes = Fluxes(self.matrix, self.fields, solvers, report)
            self._take(fluxes)
            self.symmetric &= fluxes.is_symmetric()
            self.matrix = temporary.own(fluxes.condense(self.matrix))

    def _take(self, step: Multipliers | Fluxes | LocalFields) -> None:
        self.steps.append(step)
        self.fields = step.inner_fields

    def null_space(self, space: PETSc.NullSpace) -> PETSc.NullSpace:
        """Return a null or near-null space of the operator in the core's rows."""
        if not self.steps or not space:
            return space
        comm, scope = mpi(space), self._solvers.scope
        vectors = [read(x) for x in space.getVecs()]
        for step in self.steps:
            vectors = list(map(step.restrict, vectors))
        size = len(self.fields.labels())
        basis = orthonormal(comm, np.reshape(vectors, (len(vectors), size)))
        return null_space(comm, basis, scope)

    def null_space_of(self, operator: PETSc.Mat) -> Callable[[], PETSc.NullSpace]:
        """Return a way to the operator's null space, which a user may set after the set-up."""
        known: dict[int, PETSc.NullSpace] = {}

        def present() -> PETSc.NullSpace:
            space = operator.getNullSpace()
            if space and identity(space) not in known:
                known[identity(space)] = self.null_space(space)
            return known[identity(space)] if space else space

        return present

    def reduced_operator(self, blocks: Blocks, layout: Layout) -> ReducedOperator | None:
        """Return what multiplies as the operator does but faster, if anything."""
        return (
            None
            if self.steps
            else reduced_operator_for(self.matrix, blocks, layout, self._solvers.scope)
        )

    def wrap(self, action: Action, layout: Layout, definite: bool) -> tuple[Action, Layout]:
        """Return the preconditioner and the layout for the operator, from those for the core."""
        for step in reversed(self.steps):
            action, layout = step.wrap(action, layout, definite)
        return action, layout
