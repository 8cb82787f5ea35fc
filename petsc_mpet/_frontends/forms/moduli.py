"""The model's coefficients, cell by cell, read from the form.

Each is the integrand for two unit states: a unit strain along some direction for the solid, and a
unit value for any other field. So the solid with itself gives 2μ, or λ + 2μ where no other field
carries λ, and the solid with a pressure gives that pressure's coefficient. All carry their
equation's own scaling, which is what the Schur complement needs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .terms import Piece, ufl_of

Component = tuple[int, int]
"""A field, and a component within it."""


class Modulus(NamedTuple):
    """A coefficient between two unknowns, each the solid's components or one other component."""

    row: tuple[Component, ...]
    column: tuple[Component, ...]
    direction: tuple[float, ...]


def moduli_form(
    pieces: Sequence[Piece], solid: int, moduli: Sequence[Modulus], test: Any, degree: object
) -> Any:
    """Return the linear form that gives each cell's volume, and its integrals of the moduli.

    `test` is constant by cell, with a component for the volume and one for each modulus.
    `degree` is the quadrature's in the user's compiler parameters, if they have one.
    """
    ufl = ufl_of(pieces[0].form)
    rule = {"quadrature_degree": degree if isinstance(degree, int) and degree >= 0 else 2}
    first = next(x for piece in pieces for x in piece.form.integrals_by_type("cell"))
    # DOLFINx wants the same cell tags on all integrals of a form.
    everywhere = ufl.Measure("dx", metadata=rule, subdomain_data=first.subdomain_data())
    integrals = list((test[0] * everywhere).integrals())
    for piece in pieces:
        in_cells = ufl.Form(piece.form.integrals_by_type("cell"))
        for integral in ufl.algorithms.expand_derivatives(in_cells).integrals():
            terms = [_integrand(ufl, piece, integral.integrand(), solid, x) for x in moduli]
            integrand = sum((test[1 + k] * term for k, term in enumerate(terms)), ufl.zero())
            if not isinstance(integrand, ufl.classes.Zero):
                metadata = rule | _rule_of_coefficients(ufl, integrand) | integral.metadata()
                integrals.append(integral.reconstruct(integrand, metadata=metadata))
    return ufl.Form(integrals)


def _rule_of_coefficients(ufl: Any, integrand: Any) -> dict[str, Any]:
    """Return the quadrature at whose points a coefficient lives, if one does."""
    for coefficient in ufl.algorithms.extract_coefficients(integrand):
        element = coefficient.ufl_element()
        if hasattr(element, "quadrature_scheme") and element.family() == "Quadrature":
            scheme = element.quadrature_scheme() or "default"
            return {"quadrature_degree": element.degree(), "quadrature_rule": scheme}
    return {}


def _integrand(ufl: Any, piece: Piece, integrand: Any, solid: int, modulus: Modulus) -> Any:
    direction, amplitudes = np.array(modulus.direction), []
    unknowns = modulus.row, modulus.column
    strained = [unknown[0][0] == solid for unknown in unknowns]
    for unknown, fields, is_solid in zip(unknowns, piece.fields, strained, strict=True):
        amplitudes.append(np.zeros(len(fields)))
        for (field, k), amplitude in zip(unknown, direction if is_solid else [1], strict=True):
            if field in fields:
                amplitudes[-1][fields.index(field) + k] = amplitude

    def under(sloping: list[bool]) -> Any:
        result = integrand
        for argument, values, slopes in zip(
            piece.form.arguments(), amplitudes, sloping, strict=True
        ):
            result = _substitute(
                ufl, result, argument, values * (not slopes), np.outer(values * slopes, direction)
            )
        return result

    # A coupling is either p div v or, integrated by parts, −∇p · v.
    return under(strained) - under(strained[::-1]) if sum(strained) == 1 else under(strained)


def _substitute(ufl: Any, integrand: Any, argument: Any, values: NDArray, slopes: NDArray) -> Any:
    if isinstance(integrand, ufl.classes.Zero):
        return integrand

    def tensor(entries: NDArray, like: Any) -> Any:
        shaped = entries.reshape(like.ufl_shape)
        return ufl.as_tensor(shaped.tolist()) if shaped.ndim else ufl.as_ufl(float(shaped))

    replacements, gradient = {argument: tensor(values, argument)}, ufl.grad(argument)
    if not isinstance(gradient, ufl.classes.Zero):
        hessian = ufl.grad(gradient)
        replacements |= {gradient: tensor(slopes, gradient), hessian: ufl.zero(*hessian.ufl_shape)}
    return replace_nodes(ufl, integrand, replacements)


def replace_nodes(ufl: Any, expression: Any, replacements: dict[Any, Any]) -> Any:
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
