"""The rows that an iteration works on."""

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
    """Short vectors, in which each field is one slice and Dirichlet rows may be left out.

    A field's slice ends in one more entry, for the norm of what is left out of it. Norms of short
    vectors are therefore those of the whole ones.
    """

    def __init__(self, by_field: list[NDArray], layout: "Layout", diagonal: NDArray) -> None:
        """A row of −1 in `by_field` stays zero. The `diagonal` is for the rows left out."""
        self.size = len(layout.labels)
        self.order = np.concatenate([np.append(rows, -1) for rows in by_field]).astype(np.int32)
        """The whole vector's row for each entry of a short one, or −1."""
        places = np.full(self.size + 1, -1, np.int32)
        places[self.order] = np.arange(len(self.order))
        self.places = places[:-1]
        """The other way round."""
        ends = np.cumsum([0, *(rows.size + 1 for rows in by_field)])
        self.fields, self.extra = [slice(*pair) for pair in pairwise(ends)], ends[1:] - 1

        absent = np.flatnonzero(self.places < 0).astype(np.int32)
        self.left_out = [absent[layout.labels[absent] == field] for field in range(len(by_field))]
        self.inverses = [1 / diagonal[rows] for rows in self.left_out]
        self.free = take(~layout.fixed, self.order) > 0
        self.factors = take(layout.factors, self.order)

    def reduce(self, whole: NDArray) -> NDArray:
        values = take(whole, self.order)
        values[self.extra] = [np.linalg.norm(take(whole, rows)) for rows in self.left_out]
        return values

    def expand(self, values: NDArray) -> NDArray:
        return take(values, self.places)


class ReducedOperator:
    """A copy of the operator's free rows and columns."""

    def __init__(self, rows: FreeDofs, transposable: bool) -> None:
        self.rows, self._scope = rows, Scope()
        self.transposable = transposable
        """Whether the transpose has the same Dirichlet rows."""

    def multiply(self, values: NDArray, transpose: bool) -> NDArray:
        """Take a short vector, and return one."""
        raise NotImplementedError

    def take_entries(self, matrix: PETSc.Mat) -> None:
        raise NotImplementedError

    def destroy(self) -> None:
        self._scope.destroy()
