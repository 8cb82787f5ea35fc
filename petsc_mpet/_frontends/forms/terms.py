"""Find which fields a bilinear UFL form couples, and with how many derivatives.

Each integrand is expanded symbolically into products of one test function and one trial function.
Coefficients are ignored, and nothing is assembled. The result is a `Structure`, from which
`roles.py` decides which field is the displacement, which are the networks, and so on.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple


class Piece(NamedTuple):
    """A bilinear form on some of the fields: a whole mixed form, or one block of a block system."""

    form: Any
    fields: tuple[list[int], list[int]]
    """The field number of each component of the test function, and of the trial function."""


class Factor(NamedTuple):
    """One field of the test or trial function, as it appears in one term of the form."""

    number: int
    """0 for the test function, 1 for the trial function."""
    field: int
    derivatives: int
    """The number of derivatives that are applied to it."""
    strained: bool = False
    """Whether it appears within a divergence or a symmetric gradient."""


Term = tuple[Factor, ...]


def ufl_of(thing: Any) -> ModuleType:
    """Return the package that a UFL object comes from: `ufl`, or `ufl_legacy`."""
    return import_module(type(thing).__module__.partition(".")[0])


def terms_of(pieces: Sequence[Piece], integral_type: str) -> set[Term]:
    """Return each (test, trial) pair of factors in the integrals of one type.

    An integral counts if the name of its type begins with `integral_type`.
    """
    found: set[Term] = set()
    for piece in pieces:
        for integral in piece.form.integrals():
            if integral.integral_type().startswith(integral_type):
                found |= _terms(integral.integrand(), piece.fields, ufl_of(piece.form))
    return {tuple(sorted(term)) for term in found if len(term) == 2}


def _terms(integrand: Any, field_of: tuple[list[int], list[int]], ufl: ModuleType) -> set[Term]:
    """Return the products of factors in an integrand, by a traversal from its leaves upwards."""
    classes = ufl.classes
    products = classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross
    strains = classes.Sym, classes.Div, classes.NablaDiv
    terms: dict[Any, set[Term]] = {}
    for node in ufl.corealg.traversal.unique_post_traversal(integrand):
        if isinstance(node, classes.CoefficientDerivative):
            return _terms(ufl.algorithms.expand_derivatives(integrand), field_of, ufl)
        operands = [terms[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Argument):
            number = node.number()
            terms[node] = {(Factor(number, field, 0),) for field in set(field_of[number])}
        elif (indexed := _component_of_argument(node, classes)) is not None:
            field = field_of[indexed[0]][indexed[1]]
            terms[node] = {term for term in operands[0] if term[0].field == field}
        elif isinstance(node, (classes.CompoundDerivative, *strains)):
            kind = isinstance(node, classes.CompoundDerivative), isinstance(node, strains)
            terms[node] = {
                tuple(_after_operator(factor, *kind) for factor in term) for term in operands[0]
            }
        elif isinstance(node, products) and all(operands):
            terms[node] = {left + right for left in operands[0] for right in operands[1]}
        else:
            terms[node] = set().union(*operands)
    return terms[integrand]


def _after_operator(factor: Factor, derivative: bool, strain: bool) -> Factor:
    """Return `factor` after an operator that is a derivative, a strain, or both.

    Here a strain is a divergence or a symmetric part.
    """
    derivatives, strained = factor.derivatives + derivative, factor.strained or strain
    return factor._replace(derivatives=derivatives, strained=strained)


def _component_of_argument(node: Any, classes: ModuleType) -> tuple[int, int] | None:
    """Return (the number of v, i) if the node is v[i] or grad(v)[i, …] for an argument v."""
    if not isinstance(node, classes.Indexed):
        return None
    tensor, (index, *_) = node.ufl_operands
    while isinstance(tensor, (classes.Grad, classes.Restricted)):
        (tensor,) = tensor.ufl_operands
    is_vector = isinstance(tensor, classes.Argument) and len(tensor.ufl_shape) == 1
    fixed = isinstance(index, classes.FixedIndex)
    return (tensor.number(), int(index)) if is_vector and fixed else None


@dataclass(frozen=True)
class Structure:
    """The kinds of terms that a form has, from which the roles of its fields can be told.

    A block is a pair (row, column) of field numbers, for the test and the trial function. All
    attributes but `jumping` describe the integrals over cells.
    """

    second_order: frozenset[tuple[int, int]]
    """The blocks with a derivative on both the test and the trial function, such as ∇p · ∇q."""
    first_order: frozenset[tuple[int, int]]
    """The off-diagonal blocks that have a term with exactly one derivative, such as p div v."""
    zeroth_order: frozenset[tuple[int, int]]
    """The blocks that have a term without any derivative, such as storage or exchange."""
    differentiated: frozenset[int]
    """The fields that are differentiated in the first-order terms."""
    strained: frozenset[int]
    """The fields whose diagonal block has a divergence or a symmetric gradient."""
    divergent: frozenset[int]
    """The fields that appear within a divergence or a symmetric gradient in any block."""
    blocks: frozenset[tuple[int, int]]
    """The blocks that have any term."""
    jumping: frozenset[int]
    """The fields whose diagonal block has terms on interior facets, such as a penalty on jumps."""

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> "Structure":
        terms, facets = terms_of(pieces, "cell"), terms_of(pieces, "interior_facet")
        own = [(v, u) for v, u in terms if v.field == u.field]
        mixed = [(v, u) for v, u in terms - set(own) if v.derivatives + u.derivatives == 1]
        both = [(v, u) for v, u in terms if v.derivatives and u.derivatives]
        neither = [(v, u) for v, u in terms if not (v.derivatives or u.derivatives)]
        return cls(
            second_order=frozenset((v.field, u.field) for v, u in both),
            first_order=frozenset((v.field, u.field) for v, u in mixed),
            zeroth_order=frozenset((v.field, u.field) for v, u in neither),
            differentiated=frozenset(v.field if v.derivatives else u.field for v, u in mixed),
            strained=frozenset(v.field for v, _ in own if v.strained),
            divergent=frozenset(x.field for term in terms for x in term if x.strained),
            blocks=frozenset((v.field, u.field) for v, u in terms),
            jumping=frozenset(v.field for v, u in facets if v.field == u.field),
        )

    @property
    def diffusing(self) -> set[int]:
        """The fields whose diagonal block has a second-order term: diffusion, or elasticity."""
        return {row for row, column in self.second_order if row == column}

    @property
    def cross_diffusing(self) -> set[int]:
        """The fields that share a second-order term with another field."""
        return {x for row, column in self.second_order if row != column for x in (row, column)}

    @property
    def with_own_block(self) -> set[int]:
        """The fields whose diagonal block has any term."""
        return {row for row, column in self.blocks if row == column}

    @property
    def couples_solid(self) -> bool:
        """Whether two fields are coupled both ways by first-order terms, as in poroelasticity."""
        return any((column, row) in self.first_order for row, column in self.first_order)

    def partners(self, fields: Iterable[int]) -> set[int]:
        """Return the other fields that share a first-order term with any of these `fields`."""
        given = set(fields)
        return {x for pair in self.first_order if given & set(pair) for x in pair} - given
