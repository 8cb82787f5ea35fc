"""The solid's stiffness and its coupling to the pressures, cell by cell, read from the form.

Under a unit strain along x, the momentum equation's integrand is 2μ, or λ + 2μ where there is
no total pressure. Under a unit pressure it is that pressure's coefficient. Both carry the
equation's own scaling, which is what the Schur complement needs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .terms import Piece, ufl_of

Component = tuple[int, int]
"""A field, and a component within it."""


def moduli_form(
    pieces: Sequence[Piece], solid: int, loads: list[Component], test: Any, degree: object
) -> Any:
    """Return the linear form that gives each cell's volume, and its integrals of the moduli.

    `test` is constant by cell, with a component for the volume, the stiffness and each load.
    `degree` is the quadrature's in the user's compiler parameters, if they have one.
    """
    ufl = ufl_of(pieces[0].form)
    volume, stiffness, *couplings = (test[k] for k in range(2 + len(loads)))
    rule = {"quadrature_degree": degree if isinstance(degree, int) and degree >= 0 else 2}
    integrals = list((volume * ufl.Measure("dx", metadata=rule)).integrals())
    for form, (rows, columns) in pieces:
        if solid not in rows:
            continue
        v, u = form.arguments()
        for integral in ufl.algorithms.expand_derivatives(
            ufl.Form(form.integrals_by_type("cell"))
        ).integrals():
            strained = _substitute(ufl, integral.integrand(), v, slope=rows.index(solid))
            shifted = _substitute(ufl, integral.integrand(), v, value=rows.index(solid))
            integrand = ufl.zero()
            if solid in columns:
                integrand += stiffness * _substitute(ufl, strained, u, slope=columns.index(solid))
            for coupling, (field, component) in zip(couplings, loads, strict=True):
                if field in columns:
                    # The term is either p div v or, integrated by parts, −∇p · v.
                    load = columns.index(field) + component
                    by_parts = _substitute(ufl, shifted, u, slope=load)
                    integrand += coupling * (_substitute(ufl, strained, u, value=load) - by_parts)
            if not isinstance(integrand, ufl.classes.Zero):
                integrals.append(
                    integral.reconstruct(integrand, metadata=rule | integral.metadata())
                )
    return ufl.Form(integrals)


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
