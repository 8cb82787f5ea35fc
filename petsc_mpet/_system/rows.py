"""The vectors that the Krylov iteration works on, and the interface of its copy of the operator.

A *whole* vector has all of one rank's rows, in the user's order. A *short* vector has its entries
sorted by field, and may leave out the Dirichlet rows, which are solved before the iteration. The
rows without a Dirichlet condition are called *free*.
"""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._kernels import take
from .._petsc import Scope

if TYPE_CHECKING:
    from .layout import Layout


class FreeDofs:
    """The map between whole vectors and short vectors, in which each field is one slice.

    Each field's slice ends in one extra entry, which holds the 2-norm of the field's rows that are
    left out. A field therefore has the same 2-norm in the short vector as in the whole vector.
    """

    def __init__(self, by_field: list[NDArray], layout: "Layout", diagonal: NDArray) -> None:
        """`by_field` lists the rows that short vectors keep, with an array for each field.

        A row of −1 is padding, whose entry is always zero. `diagonal` is the operator's diagonal,
        of which only the rows that are left out are read.
        """
        self.size = len(layout.labels)
        self.order = np.concatenate([np.append(rows, -1) for rows in by_field]).astype(np.int32)
        """The whole vector's row for each entry of a short one, or −1 for padding and extras."""
        places = np.full(self.size + 1, -1, np.int32)
        places[self.order] = np.arange(len(self.order))
        self.places = places[:-1]
        """The short vector's index for each row of a whole one, or −1 if the row is left out."""
        ends = np.cumsum([0, *(rows.size + 1 for rows in by_field)])
        self.fields, self.extra = [slice(*pair) for pair in pairwise(ends)], ends[1:] - 1
        """Each field's slice of a short vector, and the index of each field's extra entry."""

        absent = np.flatnonzero(self.places < 0).astype(np.int32)
        self.left_out = [absent[layout.labels[absent] == field] for field in range(len(by_field))]
        """For each field, the rows of a whole vector that short vectors leave out."""
        self.inverses = [1 / diagonal[rows] for rows in self.left_out]
        """The reciprocals of the operator's diagonal entries in the rows `left_out`."""
        self.free = take(~layout.fixed, self.order) > 0
        """Whether each entry of a short vector is a free row."""
        self.factors = take(layout.factors, self.order)
        """The layout's scale factor for the equation of each entry of a short vector."""

    def reduce(self, whole: NDArray) -> NDArray:
        """Return the short vector for a whole vector."""
        values = take(whole, self.order)
        values[self.extra] = [np.linalg.norm(take(whole, rows)) for rows in self.left_out]
        return values

    def expand(self, values: NDArray) -> NDArray:
        """Return the whole vector for a short vector, with zero in the rows that are left out."""
        return take(values, self.places)


class ReducedOperator:
    """The base class for a copy of the operator's free rows and columns."""

    def __init__(self, rows: FreeDofs, transposable: bool) -> None:
        self.rows, self._scope = rows, Scope()
        self.transposable = transposable
        """Whether the free rows are zero in the Dirichlet columns, as a transposed solve needs."""

    def multiply(self, values: NDArray, transpose: bool) -> NDArray:
        """Return the product of the copy, or of its transpose, with a short vector."""
        raise NotImplementedError

    def take_entries(self, matrix: PETSc.Mat) -> None:
        """Refill the copy with the entries of a new assembly of the operator."""
        raise NotImplementedError

    def destroy(self) -> None:
        self._scope.destroy()
