"""Which fields a bilinear form couples, and through how many derivatives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple


class Piece(NamedTuple):
    """A form on some of the fields: the whole of a mixed form, or one entry of a table."""

    form: Any
    fields: tuple[list[int], list[int]]
    """The field of each component of its test function, and of its trial function."""


class Factor(NamedTuple):
    """A test or trial function within a term."""

    number: int
    """0 for the test function, 1 for the trial function."""
    field: int
    derivatives: int
    strained: bool = False
    """Whether it stands in a divergence or a symmetric gradient."""


Term = tuple[Factor, ...]


def ufl_of(thing: Any) -> ModuleType:
    """Return the package that a form is from: `ufl`, or `ufl_legacy`."""
    return import_module(type(thing).__module__.partition(".")[0])


def terms_of(pieces: Sequence[Piece], integral_type: str) -> set[Term]:
    """Return the pairs of test and trial factors in integrals whose type begins so."""
    found: set[Term] = set()
    for piece in pieces:
        for integral in piece.form.integrals():
            if integral.integral_type().startswith(integral_type):
                found |= _terms(integral.integrand(), piece.fields, ufl_of(piece.form))
    return {tuple(sorted(term)) for term in found if len(term) == 2}


def _terms(integrand: Any, field_of: tuple[list[int], list[int]], ufl: ModuleType) -> set[Term]:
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
            terms[node] = {tuple(_under(factor, *kind) for factor in term) for term in operands[0]}
        elif isinstance(node, products) and all(operands):
            terms[node] = {left + right for left in operands[0] for right in operands[1]}
        else:
            terms[node] = set().union(*operands)
    return terms[integrand]


def _under(factor: Factor, derivative: bool, strain: bool) -> Factor:
    derivatives, strained = factor.derivatives + derivative, factor.strained or strain
    return factor._replace(derivatives=derivatives, strained=strained)


def _component_of_argument(node: Any, classes: ModuleType) -> tuple[int, int] | None:
    """Return v's number and i if the node is v[i] or grad(v)[i, …], for an argument v."""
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
    """The terms of the equations that tell the fields apart."""

    second_order: frozenset[tuple[int, int]]
    """The blocks, as (row, column), with a derivative on either side."""
    first_order: frozenset[tuple[int, int]]
    """The blocks between two fields that have one derivative."""
    differentiated: frozenset[int]
    """Fields that bear that one derivative."""
    strained: frozenset[int]
    """Fields whose own block has a divergence or a symmetric gradient."""
    divergent: frozenset[int]
    """Fields that stand in one anywhere."""
    blocks: frozenset[tuple[int, int]]
    """All that have a term."""
    jumping: frozenset[int]
    """Fields whose own block has terms on interior facets."""

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> "Structure":
        terms, facets = terms_of(pieces, "cell"), terms_of(pieces, "interior_facet")
        own = [(v, u) for v, u in terms if v.field == u.field]
        mixed = [(v, u) for v, u in terms - set(own) if v.derivatives + u.derivatives == 1]
        both = [(v, u) for v, u in terms if v.derivatives and u.derivatives]
        return cls(
            second_order=frozenset((v.field, u.field) for v, u in both),
            first_order=frozenset((v.field, u.field) for v, u in mixed),
            differentiated=frozenset(v.field if v.derivatives else u.field for v, u in mixed),
            strained=frozenset(v.field for v, _ in own if v.strained),
            divergent=frozenset(x.field for term in terms for x in term if x.strained),
            blocks=frozenset((v.field, u.field) for v, u in terms),
            jumping=frozenset(v.field for v, u in facets if v.field == u.field),
        )

    @property
    def diffusing(self) -> set[int]:
        return {row for row, column in self.second_order if row == column}

    @property
    def cross_diffusing(self) -> set[int]:
        return {x for row, column in self.second_order if row != column for x in (row, column)}

    @property
    def with_own_block(self) -> set[int]:
        return {row for row, column in self.blocks if row == column}

    @property
    def couples_solid(self) -> bool:
        return any((column, row) in self.first_order for row, column in self.first_order)

    def partners(self, fields: Iterable[int]) -> set[int]:
        """Return the other fields that meet these through one derivative."""
        given = set(fields)
        return {x for pair in self.first_order if given & set(pair) for x in pair} - given
