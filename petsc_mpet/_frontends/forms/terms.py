"""Which fields a bilinear form couples, and through how many derivatives."""

from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal


class Factor(NamedTuple):
    """A test or trial function within a term."""

    number: int
    """0 for the test function, 1 for the trial function."""
    field: int
    derivatives: int
    strained: bool = False
    """Whether it stands in a divergence or a symmetric gradient."""


Term = tuple[Factor, ...]
_PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross)
_STRAINS = (classes.Sym, classes.Div, classes.NablaDiv)


def cell_terms(form: ufl.Form) -> set[Term]:
    """Return the pairs of test and trial factors in the form's cell integrals."""
    space = form.arguments()[0].function_space()
    field_of = np.repeat(np.arange(len(space)), [field.value_size for field in space])
    found: set[Term] = set()
    for integral in form.integrals_by_type("cell"):
        found |= _terms(integral.integrand(), field_of.tolist())
    return {tuple(sorted(term)) for term in found if len(term) == 2}


def _terms(integrand: classes.Expr, field_of: list[int]) -> set[Term]:
    terms: dict[classes.Expr, set[Term]] = {}
    for node in unique_post_traversal(integrand):
        if isinstance(node, classes.CoefficientDerivative):
            return _terms(expand_derivatives(integrand), field_of)
        operands = [terms[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Argument):
            terms[node] = {(Factor(node.number(), field, 0),) for field in set(field_of)}
        elif (component := _component_of_argument(node)) is not None:
            field = field_of[component]
            terms[node] = {term for term in operands[0] if term[0].field == field}
        elif isinstance(node, (classes.CompoundDerivative, *_STRAINS)):
            terms[node] = {tuple(_under(node, factor) for factor in term) for term in operands[0]}
        elif isinstance(node, _PRODUCTS) and all(operands):
            terms[node] = {left + right for left in operands[0] for right in operands[1]}
        else:
            terms[node] = set().union(*operands)
    return terms[integrand]


def _under(node: classes.Expr, factor: Factor) -> Factor:
    derivatives = factor.derivatives + isinstance(node, classes.CompoundDerivative)
    strained = factor.strained or isinstance(node, _STRAINS)
    return factor._replace(derivatives=derivatives, strained=strained)


def _component_of_argument(node: classes.Expr) -> int | None:
    """Return i if the node is v[i] or grad(v)[i, …], for an argument v."""
    if not isinstance(node, classes.Indexed):
        return None
    tensor, (index, *_) = node.ufl_operands
    while isinstance(tensor, classes.Grad):
        (tensor,) = tensor.ufl_operands
    fixed = isinstance(index, classes.FixedIndex)
    return (
        int(index) if fixed and isinstance(tensor, classes.Argument) and tensor.ufl_shape else None
    )
