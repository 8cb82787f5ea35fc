"""The form that the user gives, as a table of its blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from petsc4py import PETSc

from ..._petsc import any_rank, attach, attached, mpi
from ..._report import MPETError
from ..forms import ufl_of
from .library import Library
from .lifetime import defer_destruction

_LIBRARIES = {"dolfin": ".legacy", "dolfinx": ".dolfinx"}


@dataclass
class Table:
    """A PC's forms by (row, column) of blocks, and the function space of each row of blocks."""

    forms: dict[tuple[int, int], Any]
    spaces: list[Any]
    library: Library
    compiled: dict[Any, Any] = field(default_factory=dict)
    """The assemblers that have been compiled from the forms."""
    revision: int = 0
    """How often the forms have been replaced."""

    def replace_forms(self, forms: dict[tuple[int, int], Any]) -> None:
        """Take other forms on the same spaces, and drop all references to the previous ones."""
        self.forms, self.compiled = forms, {}
        self.revision += 1


def set_form(pc: PETSc.PC, a: Any) -> None:
    """Give an `MPETPC` the form that its matrix is assembled from. It holds from the next set-up.

    `a` is a bilinear form in UFL, of legacy FEniCS or DOLFINx; for Newton's method, the Jacobian.
    For a block or nest matrix it is the table of forms, with None for an empty block. Call this on
    all ranks of the PC.
    """
    if not isinstance(pc, PETSc.PC):
        raise MPETError(
            f"set_form: give it a petsc4py PC, not a {type(pc).__name__}. For a whole solver, use "
            "petsc_mpet.configure(solver, a)."
        )
    old, new = table_of(pc), as_table(a)
    defer_destruction(pc)
    if old is None or any_rank(mpi(pc), list(map(id, old.spaces)) != list(map(id, new.spaces))):
        attach(pc, "table", new)
    else:  # The PC's set-up holds the old table, and must see the new forms.
        old.replace_forms(new.forms)


def table_of(pc: PETSc.PC) -> Table | None:
    return attached(pc, "table")


def package_of(thing: Any) -> str:
    return type(thing).__module__.partition(".")[0]


def as_table(a: Any) -> Table:
    if package_of(a).startswith("multiphenics"):
        raise MPETError(
            "multiphenics' block forms are not served. Without restrictions, give the table of UFL "
            "forms that they were made from; with them, give index sets to set_fields."
        )
    forms = _blocks(a)
    found = {i: form.arguments()[0].ufl_function_space() for (i, _), form in forms.items()}
    count = 1 + max(map(max, forms), default=0)
    if len(found) < count:
        raise MPETError("A row of the table of forms is empty.")
    if (name := _library_of(found[0])) not in _LIBRARIES:
        raise MPETError(
            f"The form is from {name}, not from legacy FEniCS or DOLFINx. A Firedrake solver needs "
            "only solver_parameters(); for a bare matrix, use set_fields."
        )
    library: Any = import_module(_LIBRARIES[name], __package__)
    return Table(forms, [found[i] for i in range(count)], library)


def _library_of(space: Any) -> str:
    packages = [kind.__module__.partition(".")[0] for kind in type(space).__mro__]
    return next((name for name in packages if name in _LIBRARIES), packages[0])


def _blocks(a: Any) -> dict[tuple[int, int], Any]:
    if has_parts(a):
        a = ufl_of(a).algorithms.formsplitter.extract_blocks(a)
    if isinstance(a, Sequence) and any(map(has_parts, a)):
        # Legacy FEniCS lists the blocks of a MixedFunctionSpace in one row.
        return {
            tuple(x.part() for x in form.arguments()): _checked(form)
            for form in a
            if has_parts(form)
        }
    rows = a if isinstance(a, Sequence) else [[a]]
    if not all(isinstance(row, Sequence) and len(row) == len(rows) for row in rows):
        raise MPETError("A table of forms has to be square, as a list of its rows.")
    return {
        (i, j): _checked(x)
        for i, row in enumerate(rows)
        for j, x in enumerate(row)
        if x is not None
    }


def has_parts(form: Any) -> bool:
    """Whether this is a form whose arguments come from a `MixedFunctionSpace`."""
    return hasattr(form, "arguments") and any(x.part() is not None for x in form.arguments())


def _checked(form: Any) -> Any:
    if not hasattr(form, "arguments"):
        raise MPETError(
            f"Give the form as written in UFL, not a {type(form).__name__} that was compiled or "
            "assembled from it."
        )
    if len(form.arguments()) != 2:
        raise MPETError(
            "The form needs a test and a trial function. Give a for a == L. For a residual F, "
            "give derivative(F, w), or write configure(solver, F, w)."
        )
    return form
