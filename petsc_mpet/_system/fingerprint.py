"""Two products with the operator, which tell what a reassembly has changed."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import allreduce, any_rank, diagonal, mpi, multiply, multiply_each, random_vector

# Ranks may add their contributions in another order at each assembly.
_ROUNDING = 16 * np.finfo(float).eps
# About as many terms as cancel in a row of the divergence.
_TERMS = 64


# The probe's mean in each field in turn. Were these alike, exchange would not act on them.
_MEANS = np.array([1, -1, 0.5, -0.5])


class Fingerprint:
    """The operator's action on fixed random displacements, and on fixed random pressures."""

    def __init__(
        self,
        operator: PETSc.Mat,
        solid: NDArray,
        labels: NDArray | int = 0,
        probe: NDArray | None = None,
    ) -> None:
        """`solid` marks the displacement's rows, and `labels` has the field of each."""
        self.comm = comm = mpi(operator)
        size = operator.getLocalSize()[0]
        self.sizes: NDArray | float = 1
        """That of the probe in each row's field."""
        if probe is None:
            probe = _MEANS[labels % len(_MEANS)] * (1 + random_vector(comm, size) / 2)
        else:
            self.sizes = largest_by_field(comm, probe, np.asarray(labels))
        self.probe = probe
        self.solid = solid
        if any_rank(comm, solid):
            self.of_solid, self.of_fluid = multiply_each(operator, [probe * solid, probe * ~solid])
        else:
            self.of_solid, self.of_fluid = np.zeros(size), multiply(operator, probe)

    @property
    def image(self) -> NDArray:
        """The operator times the whole probe."""
        return self.of_solid + self.of_fluid

    def fixed(self, entries: NDArray) -> NDArray:
        """Return which rows have only these diagonal entries, as Dirichlet rows do."""
        return (self.image == entries * self.probe) & (entries != 0)

    def same_solid(self, other: "Fingerprint", entries: NDArray) -> bool:
        """Whether the displacement block is unchanged."""
        return self._agree(self.of_solid, other.of_solid, entries, self.solid)

    def same_fluid(self, other: "Fingerprint", entries: NDArray, labels: NDArray) -> bool:
        """Whether all other blocks are. `labels` has the field of each row."""
        # The divergence and the gradient have no diagonal to measure their rounding by.
        new, old = (np.where(self.solid, x.of_fluid, x.of_solid) for x in (self, other))
        typical = largest_by_field(self.comm, old, labels)
        same_coupling = self._agree(new, old, _TERMS * typical, slice(None))
        return same_coupling and self._agree(
            self.of_fluid, other.of_fluid, entries * self.sizes, ~self.solid
        )

    def _agree(self, new: NDArray, old: NDArray, size: NDArray, rows: NDArray | slice) -> bool:
        changed = np.abs(new - old) > _ROUNDING * (np.abs(old) + np.abs(size))
        return not any_rank(self.comm, changed[rows])


def largest_by_field(comm: MPI.Intracomm, values: NDArray, labels: NDArray) -> NDArray:
    """Return, for each row, the largest magnitude in its field."""
    fields = range(int(allreduce(comm, labels.max(initial=0), MPI.MAX)) + 1)
    largest = [np.abs(values[labels == f]).max(initial=0) for f in fields]
    return allreduce(comm, largest, MPI.MAX)[labels]


def free_rows(matrix: PETSc.Mat) -> NDArray:
    entries = diagonal(matrix)
    return ~Fingerprint(matrix, np.zeros(len(entries), bool)).fixed(entries)
