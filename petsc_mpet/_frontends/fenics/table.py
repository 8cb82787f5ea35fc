"""`set_form`, which stores the user's bilinear form on a PC as a `Table` of its blocks.

A form on a mixed element is a table with one block. A block or nest matrix has a block for each
pair of function spaces.
"""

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
    """The bilinear forms of a PC's matrix, and what has been compiled from them."""

    forms: dict[tuple[int, int], Any]
    """The UFL form of each nonempty block, by (block row, block column)."""
    spaces: list[Any]
    """The function space of each block row."""
    library: Library
    """The module that makes the calls to legacy FEniCS or to DOLFINx."""
    compiled: dict[Any, Any] = field(default_factory=dict)
    """The assemblers that have been compiled from the forms."""
    revision: int = 0
    """How often the forms have been replaced. A front end compares it to notice new forms."""

    def replace_forms(self, forms: dict[tuple[int, int], Any]) -> None:
        """Take other forms on the same spaces, and drop all references to the previous ones."""
        self.forms, self.compiled = forms, {}
        self.revision += 1


def set_form(pc: PETSc.PC, a: Any) -> None:
    """Give an `MPETPC` the UFL form from which legacy FEniCS or DOLFINx assembles its matrix.

    The preconditioner finds the fields and their coefficients from the form. Use this function if
    you select the solver by your own options; `configure` does both in one call. Call it on all
    ranks, before the first solve. Firedrake needs neither function.

    Parameters
    ----------
    pc : petsc4py.PETSc.PC
        The preconditioner, such as ``problem.solver.pc`` in DOLFINx or ``solver.ksp().pc`` in
        legacy FEniCS.
    a : ufl.Form or list of list of ufl.Form
        The bilinear form as written in UFL, not compiled. For Newton's method it is the Jacobian.
        For a block or nest matrix, give a form on a ``MixedFunctionSpace``, or the square table of
        forms as a list of its rows, with None for an empty block.

    Returns
    -------
    None
        The form is stored on ``pc``. A later call replaces it, with effect from the next set-up.

    Raises
    ------
    MPETError
        If ``pc`` is not a petsc4py PC, if ``a`` is not a bilinear UFL form of legacy FEniCS or
        DOLFINx, or if a table of forms is not square or has an empty row.

    See Also
    --------
    configure, set_fields

    Notes
    -----
    Under MPI, use `configure` for a nonlinear solver with a SNES that Python's garbage collector
    may free. The collector runs at a different time on each rank, and destroying a SNES on one rank
    alone makes the next set-up hang. `configure` defers the destruction of the SNES, whereas this
    function can defer only that of the PC.

    Examples
    --------
    Two networks that exchange fluid, in DOLFINx 0.10 or later.

    >>> import ufl
    >>> from basix.ufl import element, mixed_element
    >>> from dolfinx import fem, mesh
    >>> from dolfinx.fem.petsc import LinearProblem
    >>> from mpi4py import MPI
    >>> from ufl import dx, grad, inner
    >>> import petsc_mpet
    >>> square = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    >>> W = fem.functionspace(square, mixed_element([element("P", "triangle", 1)] * 2))
    >>> (p1, p2), (q1, q2) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    >>> a = (inner(grad(p1), grad(q1)) + 1e-3 * inner(grad(p2), grad(q2))) * dx
    >>> a += (p1 * q1 + 1e3 * (p1 - p2) * (q1 - q2)) * dx
    >>> L = ufl.SpatialCoordinate(square)[0] * q2 * dx
    >>> options = petsc_mpet.solver_parameters()
    >>> problem = LinearProblem(a, L, petsc_options=options, petsc_options_prefix="networks_")
    >>> petsc_mpet.set_form(problem.solver.pc, a)
    >>> w = problem.solve()
    >>> problem.solver.getConvergedReason() > 0
    True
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
    else:  # Same spaces: the PC's set-up refers to the old table, so update that table.
        old.replace_forms(new.forms)


def table_of(pc: PETSc.PC) -> Table | None:
    """Return the table that `set_form` has stored on the PC, or None."""
    return attached(pc, "table")


def package_of(thing: Any) -> str:
    """Return the name of the top-level package that defines the object's class."""
    return type(thing).__module__.partition(".")[0]


def as_table(a: Any) -> Table:
    """Return the `Table` of any form that `set_form` accepts, or raise `MPETError`."""
    if package_of(a).startswith("multiphenics"):
        raise MPETError(
            "The block forms of multiphenics are not supported. If the spaces have no "
            "restrictions, give the table of UFL forms that the block form was made from. "
            "Otherwise give index sets to petsc_mpet.set_fields."
        )
    forms = _blocks(a)
    found = {i: form.arguments()[0].ufl_function_space() for (i, _), form in forms.items()}
    count = 1 + max(map(max, forms), default=0)
    if len(found) < count:
        raise MPETError("A row of the table of forms is empty. Each row needs at least one form.")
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
    """Return the form of each nonempty block, by (block row, block column)."""
    if has_parts(a):
        a = ufl_of(a).algorithms.formsplitter.extract_blocks(a)
    if isinstance(a, Sequence) and any(map(has_parts, a)):
        # Legacy FEniCS returns the blocks of a MixedFunctionSpace as one flat list.
        return {
            tuple(x.part() for x in form.arguments()): _checked(form)
            for form in a
            if has_parts(form)
        }
    rows = a if isinstance(a, Sequence) else [[a]]
    if not all(isinstance(row, Sequence) and len(row) == len(rows) for row in rows):
        raise MPETError("A table of forms has to be square, and given as a list of its rows.")
    return {
        (i, j): _checked(x)
        for i, row in enumerate(rows)
        for j, x in enumerate(row)
        if x is not None
    }


def has_parts(form: Any) -> bool:
    """Return whether this is a form whose arguments come from a `MixedFunctionSpace`."""
    return hasattr(form, "arguments") and any(x.part() is not None for x in form.arguments())


def _checked(form: Any) -> Any:
    """Return `form`, or raise `MPETError` if it is not a bilinear UFL form."""
    if not hasattr(form, "arguments"):
        raise MPETError(
            f"Give the form as written in UFL, not a {type(form).__name__} that was compiled or "
            "assembled from it."
        )
    if len(form.arguments()) != 2:
        raise MPETError(
            "The form needs a test and a trial function. For a problem a == L, give the bilinear "
            "form a. For a residual F, give derivative(F, w), or write configure(solver, F, w)."
        )
    return form
