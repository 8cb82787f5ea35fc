"""The magnitudes of all entries of a matrix, to find local changes in a later assembly.

A solver that was built for one matrix hides errors of another wherever the second has become much
softer: in an excavation, in sealed cells, or behind a fault that is one cell thick. Products with
random vectors can miss such a change, so the entries themselves are compared, row by row.

A diagonal entry is compared as it is. Any other entry may pass through zero by chance, as the
contributions of several cells cancel. Its collapse therefore counts only if it has no *detour*: no
third unknown that is still coupled to both of its unknowns about as strongly. Where a detour
exists, the energy of the lost coupling is bounded by that of the two others, and no slow mode
arises. Nor does one arise where the solid's rows lose their coupling to another field, because the
solid is held by its own stiffness. If that field depends on the coupling, its own rows show it.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import LabelledPart, largest_ratios, levels_of
from .._petsc import allreduce, any_rank, diagonal, labelled_parts, mpi

_LEVEL = 4.0
"""The factor from one level of magnitude to the next."""

# A fall of two levels is one by a factor of at least 4, and every fall by 16 is two levels.
_LEAST_FALL = 2

# Entries this many levels (13 decades) below the largest may be rounding.
_ROUNDING = 22


@dataclass(frozen=True)
class Magnitudes:
    """A record of a matrix that takes one byte for each of its entries."""

    diagonal: NDArray
    """The magnitudes of this rank's diagonal entries."""
    levels: list[NDArray]
    """The logarithms of the entries, for each part of the matrix on this rank."""
    pattern: int
    """A checksum of the lengths of this rank's rows."""


@dataclass(frozen=True)
class PresentMatrix:
    """A matrix that is read in place, to be compared with the `Magnitudes` of earlier ones."""

    comm: MPI.Intracomm
    parts: list[tuple[slice, LabelledPart]]
    labels: NDArray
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
        """Return the largest factors by which each field's diagonal has fallen, and has grown."""
        ratios = largest_ratios(earlier, self.magnitudes.diagonal, self.labels, self.field_count)
        fallen, grown = allreduce(self.comm, ratios, MPI.MAX)
        return fallen, grown

    def collapses(self, earlier: Magnitudes) -> NDArray:
        """Return the largest factor by which an entry without a detour has fallen, by block.

        The factor is rounded to a power of 4, and is 1 where there is no such entry. It is
        infinite if the two matrices have different patterns, as they then cannot be compared.
        """
        shape, present = (self.field_count,) * 2, self.magnitudes
        if any_rank(self.comm, present.pattern != earlier.pattern):
            return np.full(shape, np.inf)
        tops, falls = np.zeros((2, *shape))
        for (_, part), old in zip(self.parts, earlier.levels, strict=True):
            tops = np.maximum(tops, part.highest_levels(old, self.field_count))
        block_floors = allreduce(self.comm, tops, MPI.MAX) - _ROUNDING
        row_floors = levels_of(earlier.diagonal).astype(int) - _ROUNDING
        for (rows, part), old, new in zip(self.parts, earlier.levels, present.levels, strict=True):
            found = part.largest_falls(old, new, _LEAST_FALL, row_floors[rows], block_floors)
            falls = np.maximum(falls, found)
        falls[0, 1:] = 0
        return _LEVEL ** allreduce(self.comm, falls, MPI.MAX)

    def factors_since(self, earlier: Magnitudes) -> NDArray:
        """Return, for each block between two fields, the largest factor of a change that counts."""
        by_field = np.maximum(*self.diagonal_ratios(earlier.diagonal))
        return np.maximum(self.collapses(earlier), np.diag(by_field))
