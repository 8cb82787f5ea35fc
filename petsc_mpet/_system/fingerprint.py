"""A cheap test of which blocks of a matrix have changed since an earlier assembly.

The matrix is multiplied by a fixed vector, the *probe*, in two parts: the probe's displacement
alone ("solid"), and all its other fields ("fluid"). A block has changed if its part of these two
products differs by more than rounding. The products also reveal the Dirichlet rows, which have only
a diagonal entry. All other rows are called *free*.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import allreduce, any_rank, diagonal, mpi, multiply, multiply_each, random_vector

# The relative difference between two assemblies of the same matrix, in which the ranks may add
# their contributions in a different order.
_ROUNDING = 16 * np.finfo(float).eps
# The approximate number of terms that cancel in one row of the divergence matrix.
_CANCELLING_TERMS = 64


# The probe's mean value in successive fields. The means differ because exchange between two fluid
# networks acts only on the difference of their pressures.
_PROBE_MEANS = np.array([1, -1, 0.5, -0.5])


class Fingerprint:
    """The products of a matrix with the probe's displacement, and with its other fields."""

    def __init__(
        self,
        operator: PETSc.Mat,
        solid: NDArray,
        labels: NDArray | int = 0,
        probe: NDArray | None = None,
    ) -> None:
        """`solid` marks the displacement's rows, and `labels` has the field of each row.

        The default probe is random, but the same at every call.
        """
        self.comm = comm = mpi(operator)
        size = operator.getLocalSize()[0]
        self.sizes: NDArray | float = 1
        """The magnitude of the probe in each row's field."""
        if probe is None:
            means = _PROBE_MEANS[labels % len(_PROBE_MEANS)]
            probe = means * (1 + random_vector(comm, size, "fingerprint") / 2)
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
        """Return a mask of the Dirichlet rows, given the diagonal `entries` of the matrix."""
        return (self.image == entries * self.probe) & (entries != 0)

    def same_solid(self, other: "Fingerprint", entries: NDArray) -> bool:
        """Return whether the displacement block is unchanged. `entries` is the matrix diagonal."""
        return self._agree(self.of_solid, other.of_solid, entries, self.solid)

    def same_fluid(self, other: "Fingerprint", entries: NDArray, labels: NDArray) -> bool:
        """Return whether all blocks other than the displacement block are unchanged.

        `entries` is the matrix diagonal, and `labels` has the field of each row.
        """
        # The coupling blocks (divergence and gradient) have no diagonal entries that would give the
        # scale of their rounding errors, so the largest product in each field is used.
        new, old = (np.where(self.solid, x.of_fluid, x.of_solid) for x in (self, other))
        typical = largest_by_field(self.comm, old, labels)
        same_coupling = self._agree(new, old, _CANCELLING_TERMS * typical, slice(None))
        return same_coupling and self._agree(
            self.of_fluid, other.of_fluid, entries * self.sizes, ~self.solid
        )

    def _agree(self, new: NDArray, old: NDArray, size: NDArray, rows: NDArray | slice) -> bool:
        """Return whether two products agree in `rows`, to the rounding of terms of this `size`."""
        changed = np.abs(new - old) > _ROUNDING * (np.abs(old) + np.abs(size))
        return not any_rank(self.comm, changed[rows])


def largest_by_field(comm: MPI.Intracomm, values: NDArray, labels: NDArray) -> NDArray:
    """Return, for each row, the largest absolute value in that row's field over all ranks."""
    fields = range(int(allreduce(comm, labels.max(initial=0), MPI.MAX)) + 1)
    largest = [np.abs(values[labels == f]).max(initial=0) for f in fields]
    return allreduce(comm, largest, MPI.MAX)[labels]


def free_rows(matrix: PETSc.Mat) -> NDArray:
    """Return a mask of the local rows that are not Dirichlet conditions."""
    entries = diagonal(matrix)
    return ~Fingerprint(matrix, np.zeros(len(entries), bool)).fixed(entries)
