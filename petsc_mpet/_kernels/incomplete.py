"""A threshold incomplete factorization of one rank's matrix, by blocks of one to three unknowns.

The *size* of an entry is the Frobenius norm of its block, after scaling by the inverse square roots
of the current pivots of its row and its column. Two thresholds sort the entries by size:

- An entry above `keep` is stored in the factor.
- An entry between `update` and `keep` updates later columns, except through products with other
  such entries, and is then discarded. The error that this leaves in the later pivots is of second
  order in `keep` (Kaporin, Numer. Linear Algebra Appl. 5, 1998).
- A smaller entry is dropped. To compensate, the pivots of its row and its column are multiplied by
  1 + c min(size, 1), where c is `Safeguard.compensation`. With c = 1, no pivot of a definite matrix
  can fail (Ajiz and Jennings, Int. J. Numer. Methods Eng. 20, 1984). A smaller c gives a more
  accurate factor, so it is tried first.

The limits on fill are divided among the columns. If a column would exceed its share, the thresholds
are raised for that column. A pivot *fails* if it is not finite or, where signs are checked, has the
wrong sign. The factorization then restarts with the next of the `SAFEGUARDS`.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .blocks import SPARSE, Entries
from .library import call, require


class Safeguard(NamedTuple):
    """The diagonal compensation and the diagonal shift, which guard against a breakdown."""

    compensation: float
    """The relative increase of the pivots of a dropped entry's row and column, per unit of size."""
    shift: float = 0
    """The relative increase of the diagonal, for a matrix that is itself not quite definite."""


SAFEGUARDS = (
    *map(Safeguard, (0.2, 0.5, 1)),
    *(Safeguard(1, 10.0**k) for k in (-10, -7, -4, -2, 0, 2)),
)
"""The factorization is tried with each of these in turn, until no pivot fails."""


class Dropping(NamedTuple):
    """The thresholds of an incomplete factorization, and the limits on its fill."""

    keep: float
    update: float
    max_fill: float
    """The maximum number of off-diagonal entries in the factor, relative to that in the matrix."""
    max_updates: float
    """The same kind of limit on the number of entries above `update`. It bounds the set-up time."""


class _Status(IntEnum):
    DONE, PIVOT_FAILED, OUT_OF_MEMORY = range(3)


class IncompleteFactor:
    """An approximate inverse of a matrix that is definite, quasi-definite or close to either.

    The factor is computed in double precision and stored in single precision. Its solves use
    double precision, so they are linear, and symmetric if the matrix is.
    """

    def __init__(
        self,
        lower: Entries,
        diagonal: NDArray,
        dropping: Dropping,
        order: NDArray | None = None,
        keeps_signs: bool = True,
    ) -> None:
        """Factor the matrix with this strictly lower triangle and these diagonal blocks.

        For a symmetric matrix, `lower.values` has the shape (entries, width, width). For any other
        it is (entries, 2, width, width), with each block Aᵢⱼ followed by the transpose of Aⱼᵢ.
        The nodes are eliminated in the given `order`, or else in reverse Cuthill–McKee order. A
        node whose diagonal is zero must come after a neighbour whose elimination fills that zero.

        If `keeps_signs`, every pivot must have the sign of the matrix's own diagonal entry, as it
        has for a definite or quasi-definite matrix. Otherwise any finite pivot is accepted.
        """
        self._nodes, self._width = nodes, width = diagonal.shape[:2]
        self._sides = sides = 2 if lower.values.ndim == 4 else 1
        require(1 <= width <= 3, f"blocks of one to three unknowns, not {width}")
        require(len(lower.starts) == nodes + 1, "a row for each node")
        require(lower.columns.max(initial=-1) < nodes, "a square matrix")
        require(lower.values.size == lower.starts[-1] * sides * width**2, "a block for each entry")
        self._order = np.array(_banded_order(lower) if order is None else order, np.int32)
        is_permutation = np.array_equal(np.sort(self._order), np.arange(nodes))
        require(is_permutation, "an order that lists each node once")
        self._signs, self._scales = np.empty((nodes, width)), np.empty((nodes, sides, width, width))
        self._keeps_signs, self._work = keeps_signs, np.empty(nodes * width)

        for safeguard in SAFEGUARDS:
            if (
                status := self._factor(lower, diagonal, dropping, safeguard)
            ) != _Status.PIVOT_FAILED:
                break
        if status == _Status.OUT_OF_MEMORY:
            raise MemoryError("No memory is left for an incomplete factorization.")
        if status == _Status.PIVOT_FAILED:
            raise FloatingPointError(
                "The incomplete factorization breaks down even with the largest diagonal shift."
            )
        self.safeguard = safeguard
        self.fill = (self._starts[-1] + nodes / 2) / (lower.starts[-1] + nodes / 2 or 1)
        """The number of entries in the factor, divided by the number in the matrix."""

    @classmethod
    def of_unsymmetric(
        cls,
        matrix: Any,
        width: int,
        dropping: Dropping,
        order: NDArray | None = None,
        keeps_signs: bool = True,
    ) -> "IncompleteFactor":
        """Factor any square matrix in one of scipy's sparse formats."""
        both = (matrix + 1j * matrix.T).tobsr((width, width))  # Gives A and Aᵀ one pattern.
        nodes = matrix.shape[0] // width
        rows = np.repeat(np.arange(nodes), np.diff(both.indptr))
        diagonal, is_lower = np.zeros((nodes, width, width)), both.indices < rows
        diagonal[rows[both.indices == rows]] = both.data[both.indices == rows].real
        starts = np.searchsorted(rows[is_lower], np.arange(nodes + 1))
        blocks = np.stack([both.data[is_lower].real, both.data[is_lower].imag], axis=1)
        lower = Entries(starts, both.indices[is_lower].astype(np.int32), blocks)
        return cls(lower, diagonal, dropping, order, keeps_signs)

    def solve(self, b: NDArray, transpose: bool = False) -> NDArray:
        """Return an approximation of A⁻¹b, or of A⁻ᵀb. It is zero in A's empty rows and columns."""
        require(b.size == self._work.size, "a vector as long as the matrix")
        sizes = self._width, self._sides, self._nodes, self._order
        factor = self._starts, self._indices, self._factors[0], self._factors[-1]
        vectors = np.ascontiguousarray(b, float), self._work, (x := np.empty(b.size))
        signature = "int int int i4 i8 i4 f4 f4 f8 f8 int f8 f8 f8"
        scales = self._signs, self._scales
        call("solve_incomplete", signature, *sizes, *factor, *scales, transpose, *vectors)
        return x

    def _factor(
        self, lower: Entries, diagonal: NDArray, dropping: Dropping, safeguard: Safeguard
    ) -> int:
        nodes, block, status = self._nodes, self._width**2, np.zeros(1, np.int64)
        room, room_for_updates = (int(limit * lower.starts[-1]) for limit in dropping[2:])
        # Allocate the maximum fill: pages that are never written use no physical memory. Each
        # factor ends in a spare entry, because the solves load four floats for a row of three.
        self._starts, self._indices = np.zeros(nodes + 1, np.int64), np.empty(room, np.int32)
        self._factors = [np.zeros(room * block + 1, np.float32) for _ in range(self._sides)]
        places = np.argsort(self._order).astype(np.int32)
        pivots = diagonal[self._order] * (1 + safeguard.shift * np.eye(self._width))
        matrix = self._width, nodes, *lower, places, pivots
        rules = *dropping[:2], safeguard.compensation, self._keeps_signs, room, room_for_updates
        factor = self._starts, self._indices, *(*self._factors, None)[:2], self._signs, self._scales
        signature = f"int int {SPARSE} i4 f8 real real real int int int i8 i4 f4 f4 f8 f8 i8"
        call("factor_incompletely", signature, *matrix, *rules, *factor, status)
        self._indices.resize(self._starts[-1], refcheck=False)
        for values in self._factors:
            values.resize(self._starts[-1] * block + 1, refcheck=False)
        return int(status[0])


def _banded_order(lower: Entries) -> NDArray:
    if not (nodes := len(lower.starts) - 1):
        return np.zeros(0)
    edges = np.ones(len(lower.columns), np.int8), lower.columns, lower.starts
    return reverse_cuthill_mckee(scipy.sparse.csr_matrix(edges, (nodes, nodes)))
