"""The model's coefficients, cell by cell, read from the form.

Each is the integrand for two unit states: a unit strain along x for the solid, and a unit value for
any other field. So the solid with itself gives 2μ, or λ + 2μ where no other field carries λ, and the
solid with a pressure gives that pressure's coefficient. All carry their equation's own scaling,
which is what the Schur complement needs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .terms import Piece, ufl_of

Component = tuple[int, int]
"""A field, and a component within it."""
Pair = tuple[Component, Component]
"""That of the test function, and that of the trial function."""


def moduli_form(
    pieces: Sequence[Piece], solid: int, pairs: Sequence[Pair], test: Any, degree: object
) -> Any:
    """Return the linear form that gives each cell's volume, and its integrals of the coefficients.

    `test` is constant by cell, with a component for the volume and one for each pair.
    `degree` is the quadrature's in the user's compiler parameters, if they have one.
    """
    ufl = ufl_of(pieces[0].form)
    rule = {"quadrature_degree": degree if isinstance(degree, int) and degree >= 0 else 2}
    integrals = list((test[0] * ufl.Measure("dx", metadata=rule)).integrals())
    for form, (rows, columns) in pieces:
        present = {k: (i, j) for k, (i, j) in enumerate(pairs) if i[0] in rows and j[0] in columns}
        if not present:
            continue
        in_cells = ufl.algorithms.expand_derivatives(ufl.Form(form.integrals_by_type("cell")))
        for integral in in_cells.integrals():
            integrand = ufl.zero()
            for k, ((i, row), (j, column)) in present.items():
                places = rows.index(i) + row, columns.index(j) + column
                coefficient = _coefficient(ufl, form, integral, places, (i == solid, j == solid))
                integrand += test[1 + k] * coefficient
            if not isinstance(integrand, ufl.classes.Zero):
                integrals.append(
                    integral.reconstruct(integrand, metadata=rule | integral.metadata())
                )
    return ufl.Form(integrals)


def _coefficient(
    ufl: Any, form: Any, integral: Any, places: tuple[int, int], strained: tuple[bool, bool]
) -> Any:
    def under(slopes: tuple[bool, ...]) -> Any:
        integrand = integral.integrand()
        for argument, place, slope in zip(form.arguments(), places, slopes, strict=True):
            integrand = _substitute(ufl, integrand, argument, **{"slope" if slope else "value": place})
        return integrand

    # A coupling is either p div v or, integrated by parts, −∇p · v.
    return under(strained) - under(strained[::-1]) if sum(strained) == 1 else under(strained)


def _substitute(
    ufl: Any, integrand: Any, argument: Any, value: int | None = None, slope: int | None = None
) -> Any:
    """Give one component of the argument a unit value or a unit x-derivative, and all else zero."""
    if isinstance(integrand, ufl.classes.Zero):
        return integrand
    values = np.zeros(argument.ufl_shape)
    if value is not None:
        values.flat[value] = 1
    replacements = {
        argument: ufl.as_tensor(values.tolist()) if values.ndim else ufl.as_ufl(float(values))
    }
    gradient = ufl.grad(argument)
    if not isinstance(gradient, ufl.classes.Zero):
        slopes = np.zeros(gradient.ufl_shape)
        if slope is not None:
            slopes.flat[slope * slopes.shape[-1]] = 1
        hessian = ufl.grad(gradient)
        replacements |= {
            gradient: ufl.as_tensor(slopes.tolist()),
            hessian: ufl.zero(*hessian.ufl_shape),
        }
    return _replace(ufl, integrand, replacements)


def _replace(ufl: Any, expression: Any, replacements: dict[Any, Any]) -> Any:
    """As `ufl.replace`, which in older releases replaces only terminals."""
    done: dict[Any, Any] = {}
    for node in ufl.corealg.traversal.unique_post_traversal(expression):
        operands = [done[operand] for operand in node.ufl_operands]
        if node in replacements:
            done[node] = replacements[node]
        elif all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
            done[node] = node
        elif isinstance(node, ufl.classes.Grad) and not ufl.domain.extract_domains(operands[0]):
            done[node] = ufl.zero(*node.ufl_shape)
        else:
            done[node] = node._ufl_expr_reconstruct_(*operands)
    return done[expression]
