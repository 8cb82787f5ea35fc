"""A form of legacy FEniCS or DOLFINx as a `FrontEnd`."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._options import Settings
from ..._petsc import Scope, kron_identity, mpi, multiply, times
from ..._report import MPETError
from ..._system import local_rows, rigid_motions
from ..forms import (
    FormProblem,
    Modulus,
    Nodes,
    Piece,
    Space,
    Structure,
    complete_degree,
    continuous_subspaces,
    fields_by_role,
    find_roles,
    global_embedding,
    local_embedding,
    moduli_form,
    ufl_of,
)
from .library import Library
from .unknowns import Unknowns, nodes_of

_ATTRIBUTE = "petsc_mpet_form"
_LIBRARIES = {"dolfin": ".legacy", "dolfinx": ".dolfinx"}
Table = dict[tuple[int, int], Any]


def set_form(pc: PETSc.PC, a: Any) -> None:
    """Give an `MPETPC` the form that its matrix is assembled from. Call it before set-up.

    `a` is a bilinear form in UFL, of legacy FEniCS or DOLFINx; for Newton's method, the Jacobian.
    For a block or nest matrix it is the table of forms, with None for an empty block.
    """
    if not isinstance(pc, PETSc.PC):
        raise MPETError(f"set_form: give it a petsc4py PC, not a {type(pc).__name__}.")
    table = _as_table(a)
    spaces = _spaces(table)
    pc.setAttr(_ATTRIBUTE, (table, spaces, _library(spaces[0])))


def has_form(pc: PETSc.PC) -> bool:
    return pc.getAttr(_ATTRIBUTE) is not None


def _as_table(a: Any) -> Table:
    if hasattr(a, "arguments") and any(x.part() is not None for x in a.arguments()):
        a = ufl_of(a).extract_blocks(a)
    rows = a if isinstance(a, Sequence) else [[a]]
    if not all(isinstance(row, Sequence) and len(row) == len(rows) for row in rows):
        raise MPETError("set_form: a table of forms has to be square, as a list of its rows.")
    table = {(i, j): x for i, row in enumerate(rows) for j, x in enumerate(row) if x is not None}
    for form in table.values():
        if not hasattr(form, "arguments"):
            raise MPETError(
                f"set_form: give it the form as written in UFL, not a {type(form).__name__} that "
                "was compiled or assembled from it."
            )
        if len(form.arguments()) != 2:
            raise MPETError(
                "set_form: the form needs a test and a trial function. Give it a for a == L, or "
                "derivative(F, w) for a residual F."
            )
    return table


def _spaces(table: Table) -> list[Any]:
    found = {i: form.arguments()[0].ufl_function_space() for (i, _), form in table.items()}
    count = 1 + max(map(max, table), default=0)
    if len(found) < count:
        raise MPETError("set_form: a row of the table has no form.")
    return [found[i] for i in range(count)]


def _library(space: Any) -> Any:
    name = type(space).__module__.partition(".")[0]
    if name not in _LIBRARIES:
        raise MPETError(
            f"set_form: the form is from {name}, not from legacy FEniCS or DOLFINx. A Firedrake "
            "solver needs no such call; for a bare matrix, use set_fields."
        )
    return import_module(_LIBRARIES[name], __package__)


class FEniCSProblem(FormProblem):
    _library: Library

    def __init__(self, pc: PETSc.PC, settings: Settings) -> None:
        table, spaces, self._library = pc.getAttr(_ATTRIBUTE)
        self._comm = comm = mpi(pc)
        self._unknowns = unknowns = Unknowns(comm, spaces, self._library)
        self._made: dict[tuple[int, Any], Any] = {}
        self._masses: dict[tuple[int, int], Callable[[NDArray | float], PETSc.Mat]] = {}
        self._integrals: Callable[[], NDArray] | None = None

        rows = [unknowns.rows(field) for field in range(len(unknowns.fields))]
        self._spaces = [
            Space(field.element, field.shape, comm.allreduce(own.size))
            for field, own in zip(unknowns.fields, rows, strict=True)
        ]
        components: list[list[int]] = [[] for _ in spaces]
        for field, space in enumerate(self._spaces):
            components[unknowns.space_of[field]] += [field] * space.components
        self._pieces = [
            Piece(form, (components[i], components[j]))
            for (i, j), form in table.items()
            if hasattr(form, "integrals")
        ]
        _, dimension = self._library.dimensions(self._mesh(0))
        self._roles = find_roles(self._spaces, dimension, Structure.of(self._pieces), settings)
        rows, self.sources = local_rows(comm, rows, unknowns.owned)
        self.fields = fields_by_role(self._roles, rows.__getitem__, unknowns.alike, dimension)

    def _mesh(self, field: int) -> Any:
        return self._unknowns.fields[field].mesh

    def _space(self, field: int, element: Any) -> Any:
        """Return another space on the field's mesh."""
        if (field, element) not in self._made:
            self._made[field, element] = self._library.make_space(self._mesh(field), element)
        return self._made[field, element]

    def _nodes(self, field: int, element: Any) -> Nodes:
        return nodes_of(self._comm, self._space(field, element), self._library)

    def _level(self, degree: int) -> Nodes:
        return self._nodes(self._roles.displacement[0], ("Lagrange", degree))

    def _embedding(self, coarse: Nodes, fine: Nodes, columns: int) -> PETSc.Mat:
        """Return that of displacements, where the fine one has `columns` unknowns at a node."""
        dimension, _ = self._library.dimensions(self._mesh(self._roles.displacement[0]))
        coarse = coarse.times(self.fields.dimension // columns)
        local = local_embedding(coarse, fine, dimension)
        with Scope() as scope:
            scalar = scope.own(global_embedding(self._comm, local, coarse, fine))
            return kron_identity(scalar, columns)

    def has_prolongations(self) -> bool:
        solid = self._unknowns.fields[self._roles.displacement[0]]
        return solid.by_cell[0].shape[1] > self._level(1).by_cell.shape[1]

    def prolongations(self, scope: Scope) -> list[PETSc.Mat]:
        assert self.fields.displacement is not None
        solid, columns = self._roles.displacement[0], self.fields.displacement.shape[1]
        fine = self._unknowns.nodes(solid)
        levels: list[PETSc.Mat] = []
        degree = complete_degree(fine, self._library.dimensions(self._mesh(solid))[0])
        while degree > 1 or not levels:
            degree = max(degree // 2, 1)
            coarse = self._level(degree)
            levels.append(scope.own(self._embedding(coarse, fine, columns)))
            fine, columns = coarse, self.fields.dimension
        return levels

    def rigid_motions(self) -> NDArray:
        assert self.fields.displacement is not None
        solid, linear, dimension = (
            self._roles.displacement[0],
            self._level(1),
            self.fields.dimension,
        )
        points = self._space(solid, ("Lagrange", 1)).tabulate_dof_coordinates()
        points = points[: len(linear.owned), :dimension]
        fine, columns = self._unknowns.nodes(solid), self.fields.displacement.shape[1]
        with Scope() as scope:
            embedding = scope.own(self._embedding(linear, fine, columns))
            return np.array([multiply(embedding, x) for x in rigid_motions(points.shape, points)])

    def network_subspaces(self, scope: Scope) -> list[PETSc.Mat]:
        field = self._roles.networks[0]
        if not self._spaces[field].is_in("L2"):
            return []
        linear, constants = self._nodes(field, ("Lagrange", 1)), self._nodes(field, ("DG", 0))
        dimension, _ = self._library.dimensions(self._mesh(field))
        fine = self._unknowns.nodes(field)
        found = continuous_subspaces(self._comm, fine, linear, constants, dimension)
        return list(map(scope.own, found))

    def _cell_integrals(self, moduli: list[Modulus]) -> NDArray | None:
        solid = self._roles.displacement[0]
        if len({field.mesh.ufl_domain() for field in self._unknowns.fields}) > 1:
            return None
        if self._integrals is None:
            form_for = partial(moduli_form, self._pieces, solid, moduli)
            count = 1 + len(moduli)
            self._integrals = self._library.cell_integrals(self._mesh(solid), count, form_for)
        return self._integrals()

    def _mass(self, field: int, weights: NDArray | None, other: int | None = None) -> PETSc.Mat:
        alike = self._unknowns.alike
        pair = alike(field), alike(field if other is None else other)
        if pair not in self._masses:
            spaces = (self._space(x, self._unknowns.fields[x].element) for x in pair)
            self._masses[pair] = self._library.mass(*spaces)
        with Scope() as scope:
            rows, columns = (scope.own(self._renumbering(x)) for x in pair)
            matrix = scope.own(self._masses[pair](1 if weights is None else weights))
            return times(scope.own(rows.transpose(PETSc.Mat())), scope.own(times(matrix, columns)))

    def _renumbering(self, field: int) -> PETSc.Mat:
        """The library numbers a space of its own differently, and without periodicity."""
        element, nodes = self._unknowns.fields[field].element, self._unknowns.nodes(field)
        same = np.eye(nodes.by_cell.shape[1])
        return global_embedding(self._comm, same, nodes, self._nodes(field, element))
