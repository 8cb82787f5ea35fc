"""Describe the fields of a matrix that legacy FEniCS or DOLFINx has assembled, from its form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._options import Settings
from ..._petsc import Scope, matmul, mpi
from ..._report import Report
from ..._system import Prolongation, State, local_rows
from ..forms import (
    FormProblem,
    Modulus,
    Nodes,
    Piece,
    Space,
    Structure,
    complete_degree,
    flux_form,
    global_embedding,
    local_embedding,
    moduli_form,
    ufl_of,
)
from .hooks import state_at
from .lifetime import Deferred
from .operators import OperatorChoice
from .table import Table, table_of
from .unknowns import Unknowns, nodes_of


@dataclass(frozen=True)
class _LibraryObjects:
    """The members of a `FEniCSProblem` that refer to the library's meshes, spaces or vectors.

    They are kept together in a `Deferred`, so that all ranks destroy them at the same time.
    """

    table: Table
    unknowns: Unknowns
    spaces: dict[tuple[int, Any], Any]
    """Auxiliary function spaces, by field and element."""
    masses: dict[tuple[int, int], Callable[[NDArray | float], PETSc.Mat]]
    """Assemblers of mass matrices, by the fields of their rows and columns."""


class FEniCSProblem(FormProblem):
    """The front end for a form from `set_form`. `FormProblem` documents the methods."""

    def __init__(self, pc: PETSc.PC, settings: Settings) -> None:
        table = table_of(pc)
        assert table is not None
        self._library, self._settings = table.library, settings
        self._comm = comm = mpi(pc)
        unknowns = Unknowns(comm, table.spaces, self._library)
        self._objects = Deferred(comm, _LibraryObjects(table, unknowns, {}, {}))
        self._known_nodes: dict[tuple[int, Any], Nodes] = {}
        self._choice = OperatorChoice(unknowns.labels(), comm.exscan(len(unknowns.owned)) or 0)

        rows = [unknowns.rows(field) for field in range(len(unknowns.fields))]
        self._spaces = [
            Space(field.element, field.shape, comm.allreduce(own.size))
            for field, own in zip(unknowns.fields, rows, strict=True)
        ]
        _, dimension = self._library.dimensions(self._mesh(0))
        self._local_rows, self.sources = local_rows(comm, rows, unknowns.owned)
        self._read_forms(dimension)

    @property
    def _table(self) -> Table:
        return self._objects.value.table

    @property
    def _unknowns(self) -> Unknowns:
        return self._objects.value.unknowns

    def _read_forms(self, dimension: int) -> None:
        """Find the fields' roles and the form's nonzero blocks, for the table's current forms."""
        structure = Structure.of(self._pieces())
        self._find_fields(structure, dimension, self._settings)
        self._blocks, self._revision = structure.blocks, self._table.revision

    def _rows(self, field: int, with_omitted: bool = False) -> NDArray:
        return self._local_rows[field]

    def _scalar_space(self, field: int) -> object:
        return self._unknowns.first_with_same_nodes(field)

    def _pieces(self) -> list[Piece]:
        table = self._table
        components: list[list[int]] = [[] for _ in table.spaces]
        for field, space in enumerate(self._spaces):
            components[self._unknowns.space_of[field]] += [field] * space.components
        forms = {place: x for place, x in table.forms.items() if hasattr(x, "integrals")}
        return [Piece(form, (components[i], components[j])) for (i, j), form in forms.items()]

    def follows(self, pc: PETSc.PC) -> bool:
        if table_of(pc) is not self._table:  # `set_form` was given a form on other spaces.
            return False
        before = self._roles, self.fields.not_mpet
        if self._revision != self._table.revision:
            self._read_forms(self.fields.dimension)
        return before == (self._roles, self.fields.not_mpet)

    def operator(self, pc: PETSc.PC) -> PETSc.Mat:
        return self._choice(pc, self._blocks)

    def check(self, report: Report) -> None:
        if self._choice.ignores_p:
            report.note("built on the operator, as the matrix P lacks a coupling between fields")

    def state(self, ksp: PETSc.KSP) -> State | None:
        return state_at(ksp)

    def _mesh(self, field: int) -> Any:
        return self._unknowns.fields[field].mesh

    def _space(self, field: int, element: Any) -> Any:
        """Return the cached function space of `element` on the field's mesh."""
        spaces = self._objects.value.spaces
        if (field, element) not in spaces:
            spaces[field, element] = self._library.make_space(self._mesh(field), element)
        return spaces[field, element]

    def _nodes(self, field: int, element: Any) -> Nodes:
        if (field, element) not in self._known_nodes:
            self._known_nodes[field, element] = (
                self._unknowns.nodes(field)
                if element is None
                else nodes_of(self._comm, self._space(field, element), self._library)
            )
        return self._known_nodes[field, element]

    def _cell_dimension(self, field: int) -> int:
        return self._library.dimensions(self._mesh(field))[0]

    def _nodes_of_degree(self, field: int, degree: int | None) -> Nodes:
        """Return the `Nodes` of this Lagrange degree, or the field's own if `degree` is None."""
        return self._nodes(field, degree and ("Lagrange", degree))

    def _exceeds_degree_1(self, field: int) -> bool:
        return (
            self._nodes_of_degree(field, None).by_cell.shape[1]
            > self._nodes_of_degree(field, 1).by_cell.shape[1]
        )

    def _complete_degree(self) -> int:
        solid = self._roles.displacement[0]
        return complete_degree(self._nodes_of_degree(solid, None), self._cell_dimension(solid))

    def _prolongation(
        self, field: int, coarse: int, fine: int | None, scope: Scope
    ) -> Prolongation:
        count = self.fields.dimension if field in self._roles.displacement else self._width(field)
        width = self._width(field) if fine is None else count
        nodes = (
            self._nodes_of_degree(field, coarse).times(count // width),
            self._nodes_of_degree(field, fine),
        )
        local = local_embedding(*nodes, self._cell_dimension(field))
        return Prolongation(scope.own(global_embedding(self._comm, local, *nodes)), width)

    def _vertices(self, field: int) -> NDArray:
        points = self._space(field, ("Lagrange", 1)).tabulate_dof_coordinates()
        return points[: len(self._nodes_of_degree(field, 1).owned), : self.fields.dimension]

    def _has_form(self) -> bool:
        return len({field.mesh.ufl_domain() for field in self._unknowns.fields}) == 1

    def _cell_integrals(self, moduli: list[Modulus]) -> NDArray:
        solid = self._roles.displacement[0]
        compiled, key = self._table.compiled, tuple(moduli)
        if key not in compiled:
            form_for = partial(moduli_form, self._pieces(), solid, moduli)
            compiled[key] = self._library.cell_integrals(self._mesh(solid), 1 + len(key), form_for)
        return compiled[key]()

    def _mass(self, field: int, weights: NDArray | None, other: int | None = None) -> PETSc.Mat:
        first, masses = self._unknowns.first_with_same_nodes, self._objects.value.masses
        pair = first(field), first(field if other is None else other)
        if pair not in masses:
            rows, columns = (self._space(x, self._unknowns.fields[x].element) for x in pair)
            masses[pair] = self._library.weighted_matrix(rows, columns, _mass_form)
        return self._renumbered(masses[pair](1 if weights is None else weights), *pair)

    def _flux_mass(self, field: int, weights: NDArray) -> PETSc.Mat:
        compiled, key = self._table.compiled, ("flux", field)
        if key not in compiled:
            space = self._space(field, self._unknowns.fields[field].element)
            form_for = partial(flux_form, self._pieces(), field)
            compiled[key] = self._library.weighted_matrix(space, space, form_for)
        return self._renumbered(compiled[key](weights), field, field)

    def _renumbered(self, matrix: PETSc.Mat, *fields: int) -> PETSc.Mat:
        """Return `matrix` renumbered to the nodes of two fields, and destroy the original.

        `matrix` was assembled on separate spaces with the elements of those fields, the first for
        its rows and the second for its columns.
        """
        with Scope() as scope:
            rows, columns = (scope.own(self._renumbering(x)) for x in fields)
            product = scope.own(matmul(scope.own(matrix), columns))
            return matmul(scope.own(rows.transpose(PETSc.Mat())), product)

    def _renumbering(self, field: int) -> PETSc.Mat:
        """Return the matrix that maps the field's nodes to a separate space of the same element.

        The library numbers such a space differently from the field within the mixed space, and
        without any periodic constraint that the mixed space has.
        """
        element, nodes = self._unknowns.fields[field].element, self._nodes(field, None)
        same = np.eye(nodes.by_cell.shape[1])
        return global_embedding(self._comm, same, nodes, self._nodes(field, element))


def _mass_form(test: Any, trial: Any, weight: Any) -> Any:
    # Set the quadrature degree, because the user's default may be too low for a mass matrix.
    ufl = ufl_of(integrand := weight * trial * test)
    degree = ufl.algorithms.estimate_total_polynomial_degree(integrand)
    return integrand * ufl.dx(degree=degree)
