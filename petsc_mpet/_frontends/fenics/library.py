"""The interface behind which the differences between legacy FEniCS and DOLFINx are hidden."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray
from petsc4py import PETSc


@dataclass(frozen=True)
class Field:
    """One field of a function space, which may be a mixed space."""

    mesh: Any
    element: Any
    """The UFL element of one component, or of the whole field if the element is vector-valued."""
    shape: tuple[int, ...]
    """The shape of the field's values: () for a scalar."""
    by_cell: list[NDArray]
    """For each component, the global numbers of the unknowns in the space, with a row per cell."""


class Library(Protocol):
    """The functions that the modules `legacy` and `dolfinx` both provide.

    In every array with a row for each cell, the cells that this rank owns precede its ghost cells.
    """

    def fields(self, space: Any) -> list[Field]:
        """Return the fields of a function space in their order, with nested spaces flattened."""

    def owned(self, space: Any) -> int:
        """Return how many of the space's unknowns this rank owns."""

    def make_space(self, mesh: Any, element: Any) -> Any:
        """Return the function space of `element`, which is a UFL element or (family, degree)."""

    def basis(self, element: Any, points: NDArray) -> NDArray:
        """Evaluate the basis on the reference cell, with a row for each point and component."""

    def dimensions(self, mesh: Any) -> tuple[int, int]:
        """Return the topological and the geometric dimension."""

    def cell_integrals(
        self, mesh: Any, count: int, form_for: Callable[[Any, object], Any]
    ) -> Callable[[], NDArray]:
        """Compile a linear form, and return a function that assembles it for each owned cell.

        `form_for(test, degree)` returns the UFL form, given a piecewise constant test function with
        `count` components and the library's default quadrature degree.
        """

    def weighted_matrix(
        self, space: Any, columns: Any, form_for: Callable[[Any, Any, Any], Any]
    ) -> Callable[[NDArray | float], PETSc.Mat]:
        """Compile a bilinear form, and return a function that assembles it with given weights.

        That function takes a weight for each owned cell. `form_for(test, trial, weight)` returns
        the UFL form, with `test` in `space`, `trial` in `columns` and a piecewise constant
        `weight`.
        """
