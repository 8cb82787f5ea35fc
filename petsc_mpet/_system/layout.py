"""The fields as the convergence test sees them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._petsc import diagonal, total
from .blocks import Blocks
from .fields import Compliance


@dataclass(frozen=True)
class Layout:
    """The fields that are each held to the tolerance. A displacement comes first."""

    names: list[str]
    rows: list[NDArray]
    """This rank's rows of each."""
    stiffness: NDArray
    """A typical energy of a unit value in each, by which to compare fields of different units."""
    fixed: NDArray
    """Which of this rank's rows are Dirichlet conditions."""
    has_solid: bool


def layout_of(blocks: Blocks, compliance: Compliance | None) -> Layout:
    fields = blocks.fields
    energies = np.abs(blocks.diagonal * blocks.row_factors)
    if compliance is not None:
        loading, rows = blocks.loading, np.flatnonzero(~blocks.solid)
        solid = diagonal(compliance.mass)[:, None] * compliance.loads**2
        energies[rows[loading[loading >= 0]]] += solid[loading >= 0]
    named = {"the displacement": fields.displacement, "the total pressure": fields.total_pressure}
    named |= {f"network {j}": rows for j, rows in enumerate(fields.networks.T)}
    present = {name: rows[rows >= 0] for name, rows in named.items() if rows is not None}

    # The geometric mean is not swayed by a few penalised rows.
    counted = ~blocks.fixed & (energies > 0)
    logarithms = [np.log(energies[rows[counted[rows]]]) for rows in present.values()]
    sums, counts = total(blocks.comm, [(x.sum(), len(x)) for x in logarithms]).T
    stiffness = np.exp(sums / counts.clip(1))
    solid_first = fields.displacement is not None
    return Layout(list(present), list(present.values()), stiffness, blocks.fixed, solid_first)
