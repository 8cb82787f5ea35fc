"""What the block form and the monolithic cycle have in common."""

import numpy as np
from petsc4py import PETSc

from .._model import Model
from .._options import Settings
from .._petsc import Scope
from .._solvers import IDENTITY, InnerSolvers, Operator
from .._system import Fingerprint, FrontEnd, Layout, ReducedOperator, Role
from .candidates import factor_sizes
from .condensation import Condensation


class Method:
    """`update` leaves the `operator`, and what an iteration needs to know of the system."""

    operator: Operator = IDENTITY
    layout: Layout
    reduced_operator: ReducedOperator | None = None
    reduced_pc: Operator = IDENTITY
    """The `operator` on that copy's short vectors, without regard to any null space."""

    def __init__(
        self, pc: PETSc.PC, front_end: FrontEnd, settings: Settings, condensed: tuple[Role, ...]
    ) -> None:
        self._front_end, self._settings, self._scope = front_end, settings, Scope()
        self.condensation = Condensation(pc, front_end, condensed, self._scope)
        sizes = factor_sizes(front_end.fields.dimension, settings.max_factor_size)
        self.solid, self.fluid = (self._scope.own(InnerSolvers(pc, sizes)) for _ in range(2))
        """The displacement's solvers, which may outlast all others."""
        self.diagonal = np.zeros(len(self.condensation.labels))
        """That of the operator, or zero where it is not at hand."""

    def form_for(self, ksp_type: str) -> str:
        """Return the value of `pc_mpet_type` that is in force under this Krylov method."""
        raise NotImplementedError

    def check(self, ksp_type: str, form: str) -> None:
        """Refuse a Krylov method that cannot use this form."""
        raise NotImplementedError

    def fingerprint(self, operator: PETSc.Mat) -> Fingerprint:
        raise NotImplementedError

    def update(
        self, pc: PETSc.PC, fingerprint: Fingerprint, model: Model, form: str
    ) -> Fingerprint:
        """Return the fingerprint that later ones are to be held against."""
        raise NotImplementedError

    def keep(self, pc: PETSc.PC, fingerprint: Fingerprint) -> None:
        """Keep all solvers for a slightly different operator."""

    def serve(self, pc: PETSc.PC) -> None:
        """Take the options and the null space from this PC, which may not be the first."""
        self.condensation.given_null_space = pc.getOperators()[0].getNullSpace()
        self.solid.serve(pc)
        self.fluid.serve(pc)

    def destroy(self) -> None:
        self._scope.destroy()
