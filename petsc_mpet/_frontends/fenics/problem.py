"""A form of legacy FEniCS or DOLFINx as a `FrontEnd`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._options import Settings
from ..._petsc import Scope, mpi, multiply, repeated, times
from ..._system import Prolongation, State, local_rows, rigid_motions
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
)
from .table import Table, table_of
from .unknowns import Unknowns, nodes_of
from .watching import state_at


class FEniCSProblem(FormProblem):
    def __init__(self, pc: PETSc.PC, settings: Settings) -> None:
        table = table_of(pc)
        assert table is not None
        self._table, self._library, self._settings = table, table.library, settings
        self._comm = comm = mpi(pc)
        self._unknowns = unknowns = Unknowns(comm, table.spaces, self._library)
        self._made: dict[tuple[int, Any], Any] = {}
        self._masses: dict[tuple[int, int], Callable[[NDArray | float], PETSc.Mat]] = {}

        rows = [unknowns.rows(field) for field in range(len(unknowns.fields))]
        self._spaces = [
            Space(field.element, field.shape, comm.allreduce(own.size))
            for field, own in zip(unknowns.fields, rows, strict=True)
        ]
        _, dimension = self._library.dimensions(self._mesh(0))
        self._roles = find_roles(
            self._spaces, dimension, Structure.of(self._pieces(table)), settings
        )
        rows, self.sources = local_rows(comm, rows, unknowns.owned)
        self.fields = fields_by_role(self._roles, rows.__getitem__, unknowns.alike, dimension)

    def _pieces(self, table: Table) -> list[Piece]:
        components: list[list[int]] = [[] for _ in table.spaces]
        for field, space in enumerate(self._spaces):
            components[self._unknowns.space_of[field]] += [field] * space.components
        forms = {place: x for place, x in table.forms.items() if hasattr(x, "integrals")}
        return [Piece(form, (components[i], components[j])) for (i, j), form in forms.items()]

    def follows(self, pc: PETSc.PC) -> bool:
        old, new = self._table, table_of(pc)
        if new is old:
            return True
        if new is None or list(map(id, new.spaces)) != list(map(id, old.spaces)):
            return False
        self._table, structure = new, Structure.of(self._pieces(new))
        return self._roles == find_roles(
            self._spaces, self.fields.dimension, structure, self._settings
        )

    def state(self, pc: PETSc.PC) -> State | None:
        return state_at(pc)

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
        """Return that of the displacement's nodes, where a fine one has `columns` unknowns."""
        dimension, _ = self._library.dimensions(self._mesh(self._roles.displacement[0]))
        coarse = coarse.times(self.fields.dimension // columns)
        local = local_embedding(coarse, fine, dimension)
        return global_embedding(self._comm, local, coarse, fine)

    def has_prolongations(self) -> bool:
        solid = self._unknowns.fields[self._roles.displacement[0]]
        return solid.by_cell[0].shape[1] > self._level(1).by_cell.shape[1]

    def prolongations(self, scope: Scope) -> list[Prolongation]:
        assert self.fields.displacement is not None
        solid, columns = self._roles.displacement[0], self.fields.displacement.shape[1]
        fine = self._unknowns.nodes(solid)
        levels: list[Prolongation] = []
        degree = complete_degree(fine, self._library.dimensions(self._mesh(solid))[0])
        while degree > 1 or not levels:
            degree = max(degree // 2, 1)
            coarse = self._level(degree)
            levels.append(Prolongation(scope.own(self._embedding(coarse, fine, columns)), columns))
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
            embedding = scope.own(
                repeated(scope.own(self._embedding(linear, fine, columns)), columns)
            )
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
        compiled, key = self._table.compiled, tuple(moduli)
        if key not in compiled:
            form_for = partial(moduli_form, self._pieces(self._table), solid, moduli)
            compiled[key] = self._library.cell_integrals(self._mesh(solid), 1 + len(key), form_for)
        return compiled[key]()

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
