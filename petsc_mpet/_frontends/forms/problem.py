"""What every front end with a UFL form shares."""

from functools import partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._options import Settings, check_type
from ..._petsc import (
    Scope,
    allreduce,
    any_rank,
    diagonal,
    extremes,
    matmul,
    multiply,
    repeated,
    scale,
)
from ..._report import NotMPET
from ..._system import (
    FluxCells,
    FrontEnd,
    Prolongation,
    Role,
    SchurMass,
    VectorSpace,
    rigid_motions,
)
from .cell_masses import cell_masses
from .elements import Nodes, continuous_subspaces, global_embedding
from .fields import fields_as_they_come, fields_by_role
from .moduli import Component, Modulus
from .roles import Roles, Space, find_roles
from .terms import Structure

# Cell averages of one constant differ by rounding alone.
_UNIFORM = 1e-10
# Where moduli differ by direction within this factor, any one direction stands for all.
_ISOTROPIC = 2


class FormProblem(FrontEnd):
    """A library's subclass sets the attributes, and gives the methods that assemble."""

    _comm: MPI.Intracomm
    _spaces: list[Space]
    _roles: Roles

    def _cell_integrals(self, moduli: list[Modulus]) -> NDArray:
        """Assemble `moduli_form`, with a row for each of this rank's cells."""
        raise NotImplementedError

    def _mass(self, field: int, weights: NDArray | None, other: int | None = None) -> PETSc.Mat:
        """Assemble the mass matrix of one component of a field, with a weight for each cell.

        Its columns are those of the `other` field, if there is one.
        """
        raise NotImplementedError

    def _flux_mass(self, field: int, weights: NDArray) -> PETSc.Mat:
        """Assemble `flux_form`, with a weight for each own cell in the order of `Nodes.by_cell`."""
        raise NotImplementedError

    def _has_form(self) -> bool:
        """Return whether there is a form, with all fields on one mesh."""
        raise NotImplementedError

    def _nodes(self, field: int, element: tuple[str, int] | None) -> Nodes:
        """Return those of a scalar element on the field's mesh, or else of the field's own."""
        raise NotImplementedError

    def _cell_dimension(self, field: int) -> int:
        raise NotImplementedError

    def _exceeds_degree_1(self, field: int) -> bool:
        raise NotImplementedError

    def _vertices(self, field: int) -> NDArray:
        """Return the position of each of this rank's nodes of degree 1 on the field's mesh."""
        raise NotImplementedError

    def _rows(self, field: int, with_omitted: bool = False) -> NDArray:
        """Return a row for each node and component; if asked, −1 for nodes that are left out."""
        raise NotImplementedError

    def _scalar_space(self, field: int) -> object:
        """Return something that is equal for fields with the same nodes."""
        raise NotImplementedError

    def _complete_degree(self) -> int:
        """Return the degree up to which the displacement has all polynomials."""
        raise NotImplementedError

    def _prolongation(
        self, field: int, coarse: int, fine: int | None, scope: Scope
    ) -> Prolongation:
        """Embed vectors of one degree in those of another, or else in the field's space."""
        raise NotImplementedError

    def _width(self, field: int) -> int:
        """Return the unknowns at a node, of which a displacement's may be in several fields."""
        parts = self._roles.displacement if field in self._roles.displacement else (field,)
        return sum(self._rows(x).shape[1] for x in parts)

    def _find_fields(
        self, structure: Structure | None, dimension: int, settings: Settings, note: str = ""
    ) -> None:
        spaces, rows = self._spaces, self._rows
        try:
            self._roles = roles = find_roles(spaces, dimension, structure, settings)
            self.fields = fields_by_role(
                roles, rows, self._scalar_space, dimension, structure, note
            )
        except NotMPET as reason:
            check_type(settings.type, str(reason))
            self._roles = Roles((), None, (), (), (), ())
            self.fields = fields_as_they_come(spaces, rows, dimension, structure, str(reason))

    def prolongations(self, scope: Scope) -> list[Prolongation]:
        if not self._exceeds_degree_1(solid := self._roles.displacement[0]):
            return []
        degrees = [max(self._complete_degree() // 2, 1)]
        while degrees[-1] > 1:
            degrees.append(degrees[-1] // 2)
        pairs = zip(degrees, [None, *degrees], strict=False)
        return [self._prolongation(solid, coarse, fine, scope) for coarse, fine in pairs]

    def vector_spaces(self, scope: Scope) -> list[VectorSpace]:
        found = []
        for field, space in enumerate(self._spaces):
            is_nodal = len(space.shape) == 1 and space.is_in("H1") and not space.is_real
            if is_nodal and self._rows(field).shape[1] > 1 and self._exceeds_degree_1(field):
                P = self._prolongation(field, 1, None, scope)
                points = np.transpose([multiply(P.nodal, x) for x in self._vertices(field).T])
                found.append(VectorSpace(self._rows(field), P, points))
        return found

    def rigid_motions(self) -> NDArray:
        points = self._vertices(solid := self._roles.displacement[0])
        with Scope() as scope:
            embedding = scope.own(repeated(*self._prolongation(solid, 1, None, scope)))
            return np.array([multiply(embedding, x) for x in rigid_motions(points.shape, points)])

    def network_points(self) -> NDArray:
        field = self._roles.networks[0]
        own, linear = self._nodes(field, None), self._nodes(field, ("Lagrange", 1))
        corners = linear.by_cell.shape[1]
        mean = np.full((own.by_cell.shape[1], corners), 1 / corners)
        with Scope() as scope:
            centres = scope.own(global_embedding(self._comm, mean, linear, own))
            return np.transpose([multiply(centres, x) for x in self._vertices(field).T])

    def flux_cells(self) -> FluxCells | None:
        fluxes, network = self._roles.fluxes, self._roles.networks[0]
        if not (
            self._has_form()
            and self._spaces[network].is_in("L2")
            and len(fluxes) == self.fields.count(Role.NETWORK)
            and all(self._scalar_space(x) == self._scalar_space(fluxes[0]) for x in fluxes)
        ):
            return None
        pressures, nodes = self._nodes(network, None), self._nodes(fluxes[0], None)
        count = len(pressures.owned) // pressures.by_cell.shape[1]  # Own cells come first.
        by_cell, masses = nodes.by_cell[:count], []
        for field in fluxes:
            assemble = partial(self._flux_mass, field)
            if (found := cell_masses(self._comm, by_cell, len(nodes.owned), assemble)) is None:
                return None
            masses.append(found)
        local = np.searchsorted(pressures.owned, pressures.by_cell[:count])
        return FluxCells(local, by_cell, masses)

    def network_subspaces(self, scope: Scope) -> list[PETSc.Mat]:
        field = self._roles.networks[0]
        if not self._spaces[field].is_in("L2"):
            return []
        own, linear, constants = (self._nodes(field, x) for x in (None, ("Lagrange", 1), ("DG", 0)))
        found = continuous_subspaces(
            self._comm, own, linear, constants, self._cell_dimension(field)
        )
        return list(map(scope.own, found))

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat:
        total = self._roles.total_pressure
        field = self._roles.networks[0] if networks or total is None else total
        return scope.own(self._mass(field, None))

    def _components(self, fields: tuple[int, ...]) -> list[Component]:
        return [(field, k) for field in fields for k in range(self._spaces[field].components)]

    def _tables(self, members: list[Component], directions: NDArray, whole: bool) -> NDArray | None:
        """Return the coefficients among the solid and the members, by cell and direction.

        Unless `whole`, a table has the solid's row alone.
        """
        if not (self._roles.displacement and self._has_form()):
            return None
        columns = [tuple(self._components(self._roles.displacement)), *((x,) for x in members)]
        rows = columns if whole else columns[:1]
        moduli = [Modulus(i, j, tuple(n)) for n in directions for i in rows for j in columns]
        integrals = self._cell_integrals(moduli)
        shape = -1, len(directions), len(rows), len(columns)
        return (integrals[:, 1:] / integrals[:, :1]).reshape(shape)

    def local_terms(self, scope: Scope) -> list[tuple[int, int, PETSc.Mat]]:
        members = self._components(self._roles.local + self._roles.networks)
        tables = self._tables(members, _directions(self.fields.dimension), whole=True)
        if tables is None:
            return []
        table = tables.mean(axis=1)
        count = len(self._components(self._roles.local))
        direct = _through(table, 1)
        indirect = _through(table[:, 1:, 1:] + direct, count)
        cells, local = (
            allreduce(self._comm, len(table)),
            [self._spaces[x] for x in self._roles.local],
        )
        by_cell = all(space.size == cells * space.components for space in local)
        if not by_cell:
            direct[:, count:, count:] += indirect
        terms = [
            (i, j, scope.own(self._mass(members[i][0], direct[:, i, j], members[j][0])))
            for i, j in np.argwhere(allreduce(self._comm, direct.any(axis=0)))
        ]
        for i, j in np.argwhere(by_cell * allreduce(self._comm, indirect.any(axis=0))):
            terms.append((count + i, count + j, scope.own(self._mass_of_means(indirect[:, i, j]))))
        return terms

    def _mass_of_means(self, weights: NDArray) -> PETSc.Mat:
        """Return the networks' mass matrix as fields that are constant by cell pass it on."""
        network, constant = self._roles.networks[0], self._roles.local[0]
        with Scope() as scope:
            means = scope.own(self._mass(constant, None, network))
            scale(means, 1 / diagonal(scope.own(self._mass(constant, None))))
            return matmul(scope.own(self._mass(network, weights, constant)), means)

    @property
    def _loading(self) -> tuple[int, ...]:
        roles = self._roles
        return roles.networks if roles.total_pressure is None else (roles.total_pressure,)

    def _solids_row(self) -> NDArray | None:
        """Return its stiffness and its couplings, by cell and direction."""
        members, directions = self._components(self._loading), _directions(self.fields.dimension)
        tables = self._tables(members, directions, whole=False)
        return None if tables is None else tables[:, :, 0]

    def _varies_by_direction(self, row: NDArray) -> bool:
        return any_rank(self._comm, abs(row).max(axis=1) > _ISOTROPIC * abs(row).min(axis=1))

    def is_anisotropic(self) -> bool:
        return (row := self._solids_row()) is not None and self._varies_by_direction(row)

    def compliance(self, scope: Scope) -> SchurMass | None:
        row, fields = self._solids_row(), self._loading
        if row is None or self._varies_by_direction(row):
            return None
        moduli = row[:, 0]
        stiffness, couplings = np.abs(moduli[:, 0]), moduli[:, 1:]
        if any_rank(self._comm, ~(stiffness > 0)) or not any_rank(self._comm, couplings):
            return None

        mass = scope.own(self._mass(fields[0], 1 / stiffness))
        least, greatest = extremes(self._comm, moduli)
        constant = greatest - least <= _UNIFORM * np.abs(greatest)
        nodal = np.tile(greatest[1:], (mass.getLocalSize()[0], 1))
        for j in np.flatnonzero(~constant[1:]):
            with Scope() as temporary:
                loaded = diagonal(
                    temporary.own(self._mass(fields[0], couplings[:, j] ** 2 / stiffness))
                )
            sign = np.sign(allreduce(self._comm, couplings[:, j].sum()))
            nodal[:, j] = sign * np.sqrt(loaded / diagonal(mass))
        measured = (1 / abs(greatest[0]), greatest[1:]) if constant.all() else None
        return SchurMass(mass, nodal, bool(constant.all()), measured, isotropic=True)


def _directions(dimension: int) -> NDArray:
    """Return the first and the last axis, and a direction that no symmetry relates to them."""
    slanted = np.array([0.5, 0.6, -0.8][-dimension:])
    return np.array([*np.eye(dimension)[[0, -1]], slanted / np.linalg.norm(slanted)])


def _through(tables: NDArray, count: int) -> NDArray:
    """Return what eliminating the first unknowns of each table adds to the rest of it."""
    own = tables[:, :count, :count].copy()
    own[np.linalg.det(own) == 0] = np.eye(count)  # In cells where those are not defined.
    return -tables[:, count:, :count] @ np.linalg.solve(own, tables[:, :count, count:])
