"""What one set-up reads from the user's operator. Each reading is taken once, when first needed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import Scope, diagonal, scatter, version
from .fields import Role
from .fingerprint import Fingerprint
from .front_end import FrontEnd
from .magnitudes import PresentMatrix


@dataclass(frozen=True)
class Observation:
    """Every reading is collective, so all ranks have to ask for the same ones in the same order."""

    front_end: FrontEnd
    operator: PETSc.Mat
    labels: NDArray
    """The field of each of the operator's rows on this rank."""
    solid: NDArray
    """Which of those rows have a solver of their own, which may outlast the others."""
    probe: NDArray | None
    """The vector for the fingerprint, if it is not the usual random one."""
    scope: Scope
    """Owns a matrix that had to be assembled."""

    @cached_property
    def version(self) -> int:
        return version(self.operator)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint(self.operator, self.solid, self.labels, self.probe)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The operator's entries. Firedrake's lack the rows and columns of Real multipliers."""
        return self.front_end.assemble(self.operator, self.scope)

    @cached_property
    def assembled_rows(self) -> NDArray:
        """The operator's rows that `matrix` has."""
        if self.matrix.getSize() == self.operator.getSize():
            return np.arange(len(self.labels))
        return np.flatnonzero(~self.front_end.fields.mask(Role.MULTIPLIER))

    @cached_property
    def entries(self) -> PresentMatrix:
        return PresentMatrix.of(self.matrix, self.labels[self.assembled_rows])

    @cached_property
    def diagonal(self) -> NDArray:
        """The operator's diagonal, with zeros in the rows that `matrix` lacks."""
        return scatter(diagonal(self.matrix), self.assembled_rows, len(self.labels))

    @cached_property
    def fixed(self) -> NDArray:
        """Which rows are Dirichlet conditions."""
        return self.fingerprint.fixed(self.diagonal)
