"""What we ask of either library."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray
from petsc4py import PETSc


@dataclass(frozen=True)
class Field:
    """One field of a function space."""

    mesh: Any
    element: Any
    """That of one component, or of all where the field has no such parts."""
    shape: tuple[int, ...]
    by_cell: list[NDArray]
    """For each component, the space's global numbers of each cell's unknowns."""


class Library(Protocol):
    """The modules `legacy` and `dolfinx` are the two. Cells that a rank owns come first."""

    def fields(self, space: Any) -> list[Field]: ...

    def owned(self, space: Any) -> int:
        """Return how many of the space's unknowns this rank owns."""

    def make_space(self, mesh: Any, element: Any) -> Any:
        """Return the space of an element, or of a family and a degree."""

    def basis(self, element: Any, points: NDArray) -> NDArray:
        """Return the basis on the reference cell, with a row for each point and component."""

    def dimensions(self, mesh: Any) -> tuple[int, int]:
        """Return the topological and the geometric dimension."""

    def cell_integrals(
        self, mesh: Any, count: int, form_for: Callable[[Any, object], Any]
    ) -> Callable[[], NDArray]:
        """Return what assembles a form, with `count` values for each cell that this rank owns.

        `form_for` makes it from a test function and the library's default quadrature degree.
        """

    def weighted_matrix(
        self, space: Any, columns: Any, form_for: Callable[[Any, Any, Any], Any]
    ) -> Callable[[NDArray | float], PETSc.Mat]:
        """Return what assembles a matrix on two spaces, with a weight for each own cell.

        `form_for` makes the form from the test function, the trial function and the weight.
        """
