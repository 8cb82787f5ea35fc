"""The fields of a system as the convergence test needs them.

The test requires each field separately to meet the tolerance. The fields have different units, so
it compares them by energy. The *energy* of a unit value in one row is the magnitude of that row's
diagonal entry, after the equations have been scaled to make the matrix symmetric.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from .._petsc import allreduce, diagonal
from .blocks import Blocks
from .fields import Fields
from .front_end import SchurMass
from .rows import FreeDofs


@dataclass(frozen=True)
class Layout:
    """The field, the scaling and the boundary condition of each row. A displacement is field 0."""

    names: list[str]
    labels: NDArray
    """The field of each of this rank's rows."""
    stiffness: NDArray
    """For each field, the typical energy of a unit value in one of its rows."""
    fixed: NDArray
    """Which of this rank's rows are Dirichlet conditions."""
    factors: NDArray
    """The factor on each row that makes the operator symmetric."""

    @cached_property
    def rows(self) -> FreeDofs:
        """The ordering by field that keeps all rows, including the Dirichlet rows."""
        by_field = [np.flatnonzero(self.labels == field) for field in range(len(self.names))]
        return FreeDofs(by_field, self, np.zeros(0))

    def moved(self, move: Callable[[NDArray], NDArray]) -> "Layout":
        """Return the layout for another order of the rows. `move` reorders an array of row data."""
        by_row = "labels", "fixed", "factors"
        return replace(self, **{name: move(getattr(self, name)) for name in by_row})  # type: ignore[arg-type]

    def extended(self, fields: Fields, kept: NDArray, stiffness: ArrayLike) -> "Layout":
        """Return the layout of a larger system with these `fields`.

        `kept` marks the larger system's rows that this layout describes, and `stiffness` has a
        value for each additional field. The additional rows are unscaled and not Dirichlet rows.
        """

        def joined(old: NDArray, new: ArrayLike) -> NDArray:
            values = np.empty(len(kept), old.dtype)
            values[kept], values[~kept] = old, new
            return values

        return Layout(
            fields.names,
            fields.labels(),
            np.append(self.stiffness, stiffness),
            joined(self.fixed, False),
            joined(self.factors, 1),
        )


def layout_of(blocks: Blocks, compliance: SchurMass | None) -> Layout:
    """Return the layout of a poroelastic system.

    A pressure's energy includes the solid's `compliance`, which approximates the term that
    eliminating the displacement would add to the pressure's diagonal.
    """
    fields = blocks.fields
    energies = np.abs(blocks.diagonal * blocks.row_factors)
    if compliance is not None:
        loading, rows = blocks.loading, np.flatnonzero(~blocks.solid)
        solid = diagonal(compliance.mass)[:, None] * compliance.loads**2
        energies[rows[loading[loading >= 0]]] += solid[loading >= 0]
    names, labels = fields.names, fields.labels()
    return layout_by_energies(
        blocks.comm, names, labels, energies, blocks.fixed, blocks.row_factors
    )


def layout_by_energies(
    comm: MPI.Intracomm,
    names: list[str],
    labels: NDArray,
    energies: NDArray,
    fixed: NDArray,
    factors: NDArray,
) -> Layout:
    """Return the layout in which a field's stiffness is the geometric mean of its rows' energies.

    `energies` has the energy of a unit value in each row, or zero where that is not known.
    """
    # Unlike the arithmetic mean, the geometric mean is not dominated by a few rows with a penalty.
    counted = ~fixed & (energies > 0)
    terms = np.log(energies[counted]), None
    sums, counts = allreduce(comm, [np.bincount(labels[counted], x, len(names)) for x in terms])
    stiffness = np.exp(sums / counts.clip(1))
    return Layout(names, labels, stiffness, fixed, factors)
