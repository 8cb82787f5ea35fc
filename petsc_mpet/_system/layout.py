"""The fields as the convergence test sees them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._petsc import diagonal, spread, total
from .blocks import Blocks
from .fields import Fields
from .front_end import Compliance


@dataclass(frozen=True)
class Layout:
    """The fields that are each held to the tolerance. A displacement comes first."""

    names: list[str]
    labels: NDArray
    """The field of each of this rank's rows."""
    stiffness: NDArray
    """A typical energy of a unit value in each, by which to compare fields of different units."""
    fixed: NDArray
    """Which of this rank's rows are Dirichlet conditions."""
    has_solid: bool

    def extended(self, fields: Fields, kept: NDArray, stiffness: ArrayLike) -> "Layout":
        """Return the layout of `fields`, of whose rows this one has the `kept`."""
        fixed = spread(self.fixed, np.flatnonzero(kept), len(kept)) != 0
        stiffness = np.append(self.stiffness, stiffness)
        return Layout(list(fields.by_name()), fields.labels(), stiffness, fixed, self.has_solid)


def layout_of(blocks: Blocks, compliance: Compliance | None) -> Layout:
    fields = blocks.fields
    energies = np.abs(blocks.diagonal * blocks.row_factors)
    if compliance is not None:
        loading, rows = blocks.loading, np.flatnonzero(~blocks.solid)
        solid = diagonal(compliance.mass)[:, None] * compliance.loads**2
        energies[rows[loading[loading >= 0]]] += solid[loading >= 0]

    # The geometric mean is not swayed by a few penalised rows.
    counted, members = ~blocks.fixed & (energies > 0), fields.by_name()
    logarithms = [np.log(energies[rows[counted[rows]]]) for rows in members.values()]
    sums, counts = total(blocks.comm, [(x.sum(), len(x)) for x in logarithms]).T
    stiffness = np.exp(sums / counts.clip(1))
    has_solid = fields.displacement is not None
    return Layout(list(members), fields.labels(), stiffness, blocks.fixed, has_solid)
