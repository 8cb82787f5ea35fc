"""The magnitudes of all entries of a matrix, recorded to find local changes in a later assembly.

A preconditioner that was built for one matrix underestimates the errors of a later matrix wherever
a stiffness or a conductivity has fallen far: in an excavation, in sealed cells, or behind a fault
that is one cell thick. Products with random vectors can miss such a change, so the entries
themselves are compared, row by row. An entry is recorded by its *level*, the integer part of its
magnitude's logarithm to base 4.

Every change of a diagonal entry counts. An off-diagonal entry may pass through zero by chance, when
the contributions of several cells cancel. Its *collapse*, a fall by two levels or more, therefore
counts only if the entry has no *detour*: a third unknown that is still coupled about as strongly to
both of the entry's unknowns. Where a detour exists, the energy of the lost coupling is bounded by
that of the detour's two couplings, so no slowly converging mode arises.

The coupling of the displacement's rows to other fields is ignored too, because the solid is
supported by its own stiffness. If the other field depends on that coupling, the collapse is found
in the other field's rows.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import LabelledPart, largest_ratios, levels_of
from .._petsc import allreduce, any_rank, diagonal, labelled_parts, mpi

_LEVEL_RATIO = 4.0
"""The ratio of the magnitudes of two successive levels."""

# An entry that loses two levels has fallen by a factor of at least 4, and an entry that falls by a
# factor of 16 always loses two levels.
_MIN_LEVELS_LOST = 2

# An entry this many levels (13 decades) below its row's diagonal entry, or below the largest entry
# of a block between two fields, may be a rounding error and is ignored.
_ROUNDING_LEVELS = 22


@dataclass(frozen=True)
class Magnitudes:
    """A record of a matrix that takes one byte for each of its entries."""

    diagonal: NDArray
    """The magnitudes of this rank's diagonal entries."""
    levels: list[NDArray]
    """The level of every entry on this rank, with an array for each of `PresentMatrix.parts`."""
    pattern: int
    """A checksum of the lengths of this rank's rows."""


@dataclass(frozen=True)
class PresentMatrix:
    """The current matrix, read in place, for comparison with the `Magnitudes` of earlier ones."""

    comm: MPI.Intracomm
    parts: list[tuple[slice, LabelledPart]]
    """This rank's CSR arrays, each with the local rows that it covers. A matrix, or each block of a
    nest, has one set for the rank's own columns and, in parallel, one for other ranks' columns.
    """
    labels: NDArray
    """The field of each local row."""
    field_count: int
    magnitudes: Magnitudes

    @classmethod
    def of(cls, matrix: PETSc.Mat, labels: NDArray) -> "PresentMatrix":
        """`labels` has the field of each local row. The matrix must outlive the result."""
        labels = np.ascontiguousarray(labels, np.int32)
        comm, parts, pattern = mpi(matrix), labelled_parts(matrix, labels), 0
        for _, part in parts:
            pattern = zlib.crc32(part.entries.starts, pattern)
        levels = [levels_of(part.entries.values) for _, part in parts]
        count = 1 + int(allreduce(comm, labels.max(initial=0), MPI.MAX))
        return cls(comm, parts, labels, count, Magnitudes(abs(diagonal(matrix)), levels, pattern))

    def diagonal_ratios(self, earlier: NDArray) -> tuple[NDArray, NDArray]:
        """Return, for each field, the largest factors by which a diagonal entry fell and grew.

        `earlier` has the magnitudes of the earlier matrix's diagonal entries.
        """
        ratios = largest_ratios(earlier, self.magnitudes.diagonal, self.labels, self.field_count)
        fallen, grown = allreduce(self.comm, ratios, MPI.MAX)
        return fallen, grown

    def collapses(self, earlier: Magnitudes) -> NDArray:
        """Return, for each pair of fields, the largest fall of an entry that has no detour.

        The fall is a factor, rounded to a power of 4, and is 1 where no such entry has collapsed.
        It is infinite if the two matrices have different sparsity patterns, as their entries then
        cannot be compared.
        """
        shape, present = (self.field_count,) * 2, self.magnitudes
        if any_rank(self.comm, present.pattern != earlier.pattern):
            return np.full(shape, np.inf)
        tops, falls = np.zeros((2, *shape))
        for (_, part), old in zip(self.parts, earlier.levels, strict=True):
            tops = np.maximum(tops, part.highest_levels(old, self.field_count))
        block_floors = allreduce(self.comm, tops, MPI.MAX) - _ROUNDING_LEVELS
        row_floors = levels_of(earlier.diagonal).astype(int) - _ROUNDING_LEVELS
        for (rows, part), old, new in zip(self.parts, earlier.levels, present.levels, strict=True):
            found = part.largest_falls(old, new, _MIN_LEVELS_LOST, row_floors[rows], block_floors)
            falls = np.maximum(falls, found)
        falls[0, 1:] = 0  # Field 0 is the displacement, whose coupling to other fields is ignored.
        return _LEVEL_RATIO ** allreduce(self.comm, falls, MPI.MAX)

    def factors_since(self, earlier: Magnitudes) -> NDArray:
        """Return, for each pair of fields, the largest factor of a collapse or diagonal change."""
        by_field = np.maximum(*self.diagonal_ratios(earlier.diagonal))
        return np.maximum(self.collapses(earlier), np.diag(by_field))
