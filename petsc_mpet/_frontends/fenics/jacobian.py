"""Derive the UFL form of the Jacobian from a residual and its unknown, for `configure`."""

from collections.abc import Sequence
from typing import Any

from ..._report import MPETError
from ..forms import ufl_of
from .table import has_parts


def jacobian(F: Any, w: Any) -> list[list[Any]]:
    """Return the table of forms dFᵢ/dwⱼ, with None where Fᵢ does not depend on wⱼ.

    `F` is a linear form, a list of linear forms, or a linear form on a `MixedFunctionSpace`. `w` is
    a Function, or a list with one Function for each form or each part of the space.
    """
    rows, unknowns = _equations(F), _unknowns(w)
    if len(rows) != len(unknowns):
        raise MPETError(
            f"configure(solver, F, w): the residual has {len(rows)} block(s), but w has "
            f"{len(unknowns)} Function(s). Give one Function for each block, in the same order."
        )
    table = [[_derivative(row, unknown, j) for j, unknown in enumerate(unknowns)] for row in rows]
    for j, column in enumerate(zip(*table, strict=True)):
        if all(block is None for block in column):
            which = f"w[{j}]" if len(unknowns) > 1 else "w"
            raise MPETError(
                f"configure(solver, F, w): the residual does not depend on {which}. Give the "
                "Function that the solver solves for."
            )
    return table


def _equations(F: Any) -> list[Any]:
    """Return the residual as a list with one linear form for each block row."""
    forms = list(F) if isinstance(F, Sequence) else [F]
    if not all(hasattr(form, "arguments") for form in forms) or not forms:
        raise MPETError(
            "configure(solver, F, w) needs the residual as written in UFL: one form, or a list "
            "with a form for each unknown. To give the Jacobian, write configure(solver, J)."
        )
    if any({argument.number() for argument in form.arguments()} != {0} for form in forms):
        raise MPETError(
            "configure(solver, F, w) needs a residual with a test function and no trial function. "
            "To give a bilinear form or the Jacobian, write configure(solver, a)."
        )
    if has_parts(F):
        return list(ufl_of(F).algorithms.formsplitter.extract_blocks(F))
    return forms


def _unknowns(w: Any) -> list[Any]:
    """Return the unknown as a list with one Function for each block column."""
    # Legacy FEniCS's Function on a MixedFunctionSpace lists its parts in `_functions`.
    functions = list(w) if isinstance(w, Sequence) else getattr(w, "_functions", None) or [w]
    for function in functions:
        if not hasattr(function, "ufl_function_space"):
            raise MPETError(
                "configure(solver, F, w) needs w as a Function or a list of Functions, not a "
                f"{type(function).__name__}."
            )
    return functions


def _derivative(form: Any, unknown: Any, column: int) -> Any:
    if form is None or unknown not in form.coefficients():
        return None
    ufl, part = ufl_of(form), column if has_parts(form) else None
    return ufl.derivative(form, unknown, ufl.Argument(unknown.ufl_function_space(), 1, part))
