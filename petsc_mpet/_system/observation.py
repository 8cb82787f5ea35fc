"""The quantities that one set-up of the preconditioner reads from the user's matrix.

Each quantity is computed once, when it is first needed. The *operator* is the matrix as the user
gave it, which may be matrix-free. The *front end* is the adapter to the user's finite element
library, which can assemble the operator's entries.
"""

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
    """Lazily computed readings of one operator.

    Every reading is collective, so all ranks have to ask for the same readings in the same order.
    """

    front_end: FrontEnd
    operator: PETSc.Mat
    labels: NDArray
    """The field of each of the operator's rows on this rank."""
    solid: NDArray
    """A mask of the displacement's rows, if it has a solver that can be kept on its own."""
    probe: NDArray | None
    """The vector that `fingerprint` multiplies by, or None for the default random vector."""
    scope: Scope
    """Owns `matrix`, if the operator had to be assembled or converted."""

    @cached_property
    def version(self) -> int:
        """A checksum that changes whenever the operator does."""
        return version(self.operator)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """The operator's products with the probe, which show the blocks that have changed."""
        return Fingerprint(self.operator, self.solid, self.labels, self.probe)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The operator with readable entries. In Firedrake it lacks the "Real" multipliers."""
        return self.front_end.assemble(self.operator, self.scope)

    @cached_property
    def assembled_rows(self) -> NDArray:
        """The operator's local rows that are also in `matrix`."""
        if self.matrix.getSize() == self.operator.getSize():
            return np.arange(len(self.labels))
        return np.flatnonzero(~self.front_end.fields.mask(Role.MULTIPLIER))

    @cached_property
    def entries(self) -> PresentMatrix:
        """The entries of `matrix`, ready for comparison with those of an earlier assembly."""
        return PresentMatrix.of(self.matrix, self.labels[self.assembled_rows])

    @cached_property
    def diagonal(self) -> NDArray:
        """The operator's diagonal, with zeros in the rows that `matrix` lacks."""
        return scatter(diagonal(self.matrix), self.assembled_rows, len(self.labels))

    @cached_property
    def fixed(self) -> NDArray:
        """Which rows are Dirichlet conditions."""
        return self.fingerprint.fixed(self.diagonal)
