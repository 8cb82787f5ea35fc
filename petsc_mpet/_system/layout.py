"""The fields as the convergence test sees them."""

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
    """The fields that are each held to the tolerance. A displacement comes first."""

    names: list[str]
    labels: NDArray
    """The field of each of this rank's rows."""
    stiffness: NDArray
    """A typical energy of a unit value in each, by which to compare fields of different units."""
    fixed: NDArray
    """Which of this rank's rows are Dirichlet conditions."""
    factors: NDArray
    """The factor on each row that makes the operator symmetric."""

    @cached_property
    def rows(self) -> FreeDofs:
        """All of them."""
        by_field = [np.flatnonzero(self.labels == field) for field in range(len(self.names))]
        return FreeDofs(by_field, self, np.zeros(0))

    def moved(self, move: Callable[[NDArray], NDArray]) -> "Layout":
        """Return the layout with its rows rearranged."""
        by_row = "labels", "fixed", "factors"
        return replace(self, **{name: move(getattr(self, name)) for name in by_row})  # type: ignore[arg-type]

    def extended(self, fields: Fields, kept: NDArray, stiffness: ArrayLike) -> "Layout":
        """Return the layout of `fields`, of whose rows this one has the `kept`."""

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
    """`energies` has that of a unit value in each row, or zero where it is not known."""
    # The geometric mean is not swayed by a few penalised rows.
    counted = ~fixed & (energies > 0)
    terms = np.log(energies[counted]), None
    sums, counts = allreduce(comm, [np.bincount(labels[counted], x, len(names)) for x in terms])
    stiffness = np.exp(sums / counts.clip(1))
    return Layout(names, labels, stiffness, fixed, factors)
