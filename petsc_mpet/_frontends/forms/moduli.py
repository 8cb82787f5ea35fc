"""Derive a linear form that gives the model's coefficients on each cell, from the user's form.

A coefficient, or *modulus*, is the value of the bilinear form's integrand when the test and the
trial function are each replaced by a *unit state*. For the displacement, that is the value zero
with the gradient d⊗d: a unit uniaxial strain along a given direction d. For any other field, it is
the value one with zero gradient.

With the displacement as both test and trial function, the modulus is 2μ, or λ + 2μ if the form has
the term λ div u div v. With the displacement and a pressure, it is the coefficient of that
pressure, such as α. Each modulus includes the factor by which the user has scaled the equation, as
the approximation of the Schur complement requires.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .terms import Piece, ufl_of

Component = tuple[int, int]
"""The number of a field in the mixed space, and the number of a component within that field."""


class Modulus(NamedTuple):
    """One coefficient to evaluate: that between the unknowns `row` (test) and `column` (trial).

    Each of the two has either all components of the displacement, or one component of another
    field. `direction` is the unit vector along which the displacement is strained.
    """

    row: tuple[Component, ...]
    column: tuple[Component, ...]
    direction: tuple[float, ...]


def moduli_form(
    pieces: Sequence[Piece], solid: int, moduli: Sequence[Modulus], test: Any, degree: object
) -> Any:
    """Return a linear form that gives the volume of each cell, and its integral of each modulus.

    `pieces` has the user's mixed form, or the form of each block of a block system. `solid` is the
    number of the displacement's field, or of the first one if each component is a field of its own.
    `test` is a piecewise constant vector test function, with one component for the volume and one
    for each modulus. `degree` is the quadrature degree from the user's form compiler parameters, if
    those have one.
    """
    ufl = ufl_of(pieces[0].form)
    rule = {"quadrature_degree": degree if isinstance(degree, int) and degree >= 0 else 2}
    first = next(x for piece in pieces for x in piece.form.integrals_by_type("cell"))
    # DOLFINx requires the same cell tags on all integrals of a form.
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
    """Return the quadrature rule of a coefficient in a Quadrature space, or {} if there is none."""
    for coefficient in ufl.algorithms.extract_coefficients(integrand):
        element = coefficient.ufl_element()
        if hasattr(element, "quadrature_scheme") and element.family() == "Quadrature":
            scheme = element.quadrature_scheme() or "default"
            return {"quadrature_degree": element.degree(), "quadrature_rule": scheme}
    return {}


def _integrand(ufl: Any, piece: Piece, integrand: Any, solid: int, modulus: Modulus) -> Any:
    """Return the integrand with the unit states of `modulus` as its test and trial functions."""
    direction, amplitudes = np.array(modulus.direction), []
    unknowns = modulus.row, modulus.column
    strained = [unknown[0][0] == solid for unknown in unknowns]
    for unknown, fields, is_solid in zip(unknowns, piece.fields, strained, strict=True):
        amplitudes.append(np.zeros(len(fields)))
        for (field, k), amplitude in zip(unknown, direction if is_solid else [1], strict=True):
            if field in fields:
                amplitudes[-1][fields.index(field) + k] = amplitude

    def substituted(as_gradient: list[bool]) -> Any:
        """Substitute both arguments: as a gradient where `as_gradient` is true, else as a value."""
        result = integrand
        for argument, values, slopes in zip(
            piece.form.arguments(), amplitudes, as_gradient, strict=True
        ):
            result = _substitute(
                ufl, result, argument, values * (not slopes), np.outer(values * slopes, direction)
            )
        return result

    # The coupling of solid and pressure is written either as p div v or, integrated by parts, as
    # −∇p · v. The difference of the two substitutions covers both.
    return (
        substituted(strained) - substituted(strained[::-1])
        if sum(strained) == 1
        else substituted(strained)
    )


def _substitute(ufl: Any, integrand: Any, argument: Any, values: NDArray, slopes: NDArray) -> Any:
    """Replace `argument` by `values`, its gradient by `slopes` and its Hessian by zero."""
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
    """Replace any subexpressions of a UFL expression, such as the gradient of an argument.

    In older releases of UFL, `ufl.replace` replaces only terminals.
    """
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
