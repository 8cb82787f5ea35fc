"""The base class of the front ends that have a UFL form: Firedrake, legacy FEniCS and DOLFINx.

From the form and its spaces, `FormProblem` derives what the preconditioner cannot read from the
matrix: the fields' roles, coarser displacement spaces, mass matrices, and the solid's moduli.
"""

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
from .fields import fields_by_role, fields_of_other_system
from .moduli import Component, Modulus
from .roles import Roles, Space, find_roles
from .terms import Structure

# A modulus counts as constant if its cell averages differ by less than this, relatively.
_UNIFORM_TOLERANCE = 1e-10
# A solid counts as isotropic if its moduli in different directions agree within this factor. The
# first direction is then used for all.
_ISOTROPY_FACTOR = 2


class FormProblem(FrontEnd):
    """A front end that is based on a UFL form. `FrontEnd` documents the public methods.

    The subclass for a library sets `_comm` and `_spaces`, calls `_find_fields`, and implements the
    methods that raise `NotImplementedError`. A `field` is always the number of a field in the
    user's mixed space.
    """

    _comm: MPI.Intracomm
    _spaces: list[Space]
    _roles: Roles

    def _cell_integrals(self, moduli: list[Modulus]) -> NDArray:
        """Assemble `moduli_form`, and return a row for each cell that this rank owns.

        A row has the cell's volume, and then the integral of each modulus over the cell.
        """
        raise NotImplementedError

    def _mass(self, field: int, weights: NDArray | None, other: int | None = None) -> PETSc.Mat:
        """Assemble the mass matrix of one component of a field, with a weight for each cell.

        If `other` is given, the trial function is in the space of that field.
        """
        raise NotImplementedError

    def _flux_mass(self, field: int, weights: NDArray) -> PETSc.Mat:
        """Assemble `flux_form`. `weights` is for the owned cells, ordered as `Nodes.by_cell`."""
        raise NotImplementedError

    def _has_form(self) -> bool:
        """Return whether the form is known, and all of its fields are on the same mesh."""
        raise NotImplementedError

    def _nodes(self, field: int, element: tuple[str, int] | None) -> Nodes:
        """Return the `Nodes` of the scalar element (family, degree) on the field's mesh.

        If `element` is None, return those of one component of the field itself.
        """
        raise NotImplementedError

    def _cell_dimension(self, field: int) -> int:
        """Return the topological dimension of the field's mesh."""
        raise NotImplementedError

    def _exceeds_degree_1(self, field: int) -> bool:
        """Return whether the field's space is larger than the Lagrange space of degree 1."""
        raise NotImplementedError

    def _vertices(self, field: int) -> NDArray:
        """Return the coordinates of this rank's degree-1 Lagrange nodes on the field's mesh."""
        raise NotImplementedError

    def _rows(self, field: int, with_omitted: bool = False) -> NDArray:
        """Return the field's local rows of the matrix, as a table of nodes × components.

        With `with_omitted`, the nodes that a restricted space leaves out are included, as −1.
        """
        raise NotImplementedError

    def _scalar_space(self, field: int) -> object:
        """Return a value that compares equal for two fields if they have the same nodes."""
        raise NotImplementedError

    def _complete_degree(self) -> int:
        """Return the highest degree for which the displacement's space has all polynomials."""
        raise NotImplementedError

    def _prolongation(
        self, field: int, coarse: int, fine: int | None, scope: Scope
    ) -> Prolongation:
        """Return the interpolation of vector fields from Lagrange degree `coarse` to `fine`.

        If `fine` is None, the interpolation is into the field's own space.
        """
        raise NotImplementedError

    def _width(self, field: int) -> int:
        """Return the number of unknowns at each node, over all fields of a split displacement."""
        parts = self._roles.displacement if field in self._roles.displacement else (field,)
        return sum(self._rows(x).shape[1] for x in parts)

    def _find_fields(
        self, structure: Structure | None, dimension: int, settings: Settings, note: str = ""
    ) -> None:
        """Set `fields` and `_roles`. If the system is not MPET, `_roles` is empty.

        `structure` is None if the form is unknown. `note` is appended to the fields' description.
        """
        spaces, rows = self._spaces, self._rows
        try:
            self._roles = roles = find_roles(spaces, dimension, structure, settings)
            self.fields = fields_by_role(
                roles, rows, self._scalar_space, dimension, structure, note
            )
        except NotMPET as reason:
            check_type(settings.type, str(reason))
            self._roles = Roles((), None, (), (), (), ())
            self.fields = fields_of_other_system(
                spaces, rows, self._scalar_space, dimension, structure, str(reason)
            )

    def prolongations(self, scope: Scope) -> list[Prolongation]:
        """Return the interpolations of p-multigrid, which halves the degree until it is 1."""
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
            if is_nodal and self._rows(field).shape[1] > 1:
                P = self._prolongation(field, 1, None, scope)
                points = np.transpose([multiply(P.nodal, x) for x in self._vertices(field).T])
                coarsens = self._exceeds_degree_1(field)
                found.append(VectorSpace(self._rows(field), P if coarsens else None, points))
        return found

    def rigid_motions(self) -> NDArray:
        points = self._vertices(solid := self._roles.displacement[0])
        with Scope() as scope:
            embedding = scope.own(repeated(*self._prolongation(solid, 1, None, scope)))
            return np.array([multiply(embedding, x) for x in rigid_motions(points.shape, points)])

    def network_points(self) -> NDArray:
        """Return, for each node of the networks, the centroid of a cell that contains the node."""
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
        # The cells that this rank owns come first.
        count = len(pressures.owned) // pressures.by_cell.shape[1]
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

    def _coefficient_tables(
        self, members: list[Component], directions: NDArray, whole: bool
    ) -> NDArray | None:
        """Return the cell averages of the coefficients between the solid and the `members`.

        The result is indexed by cell, direction, row and column. Row and column 0 are the solid,
        under a unit strain along the direction, and the `members` follow. Unless `whole` is true,
        only row 0 is computed. Return None if there is no solid or no form.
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
        tables = self._coefficient_tables(members, _directions(self.fields.dimension), whole=True)
        if tables is None:
            return []
        table = tables.mean(axis=1)
        count = len(self._components(self._roles.local))
        # What eliminating the solid adds, and then what eliminating the local fields adds.
        from_solid = _elimination_term(table, 1)
        from_local = _elimination_term(table[:, 1:, 1:] + from_solid, count)
        cells, local = (
            allreduce(self._comm, len(table)),
            [self._spaces[x] for x in self._roles.local],
        )
        by_cell = all(space.size == cells * space.components for space in local)
        if not by_cell:
            from_solid[:, count:, count:] += from_local
        terms = [
            (i, j, scope.own(self._mass(members[i][0], from_solid[:, i, j], members[j][0])))
            for i, j in np.argwhere(allreduce(self._comm, from_solid.any(axis=0)))
        ]
        for i, j in np.argwhere(by_cell * allreduce(self._comm, from_local.any(axis=0))):
            terms.append(
                (count + i, count + j, scope.own(self._mass_of_means(from_local[:, i, j])))
            )
        return terms

    def _mass_of_means(self, weights: NDArray) -> PETSc.Mat:
        """Return the weighted mass matrix of the cell means of the networks' basis functions.

        Eliminating a piecewise constant local field adds this to the networks' block, in place of
        an ordinary mass matrix.
        """
        network, constant = self._roles.networks[0], self._roles.local[0]
        with Scope() as scope:
            means = scope.own(self._mass(constant, None, network))
            scale(means, 1 / diagonal(scope.own(self._mass(constant, None))))
            return matmul(scope.own(self._mass(network, weights, constant)), means)

    @property
    def _loading_pressures(self) -> tuple[int, ...]:
        """The pressures in the momentum equation: the total pressure, or else the networks."""
        roles = self._roles
        return roles.networks if roles.total_pressure is None else (roles.total_pressure,)

    def _solid_coefficients(self) -> NDArray | None:
        """Return the solid's stiffness, and then its coupling to each pressure that loads it.

        The result is indexed by cell, direction and coefficient. It is None without a solid or a
        form.
        """
        members, directions = (
            self._components(self._loading_pressures),
            _directions(self.fields.dimension),
        )
        tables = self._coefficient_tables(members, directions, whole=False)
        return None if tables is None else tables[:, :, 0]

    def _varies_by_direction(self, row: NDArray) -> bool:
        return any_rank(self._comm, abs(row).max(axis=1) > _ISOTROPY_FACTOR * abs(row).min(axis=1))

    def is_anisotropic(self) -> bool:
        return (row := self._solid_coefficients()) is not None and self._varies_by_direction(row)

    def compliance(self, scope: Scope) -> SchurMass | None:
        """Return the mass matrix over the stiffness, with the coupling coefficient at each node.

        Return None if the solid is anisotropic, lacks stiffness in some cell, or is not coupled to
        a pressure.
        """
        row, fields = self._solid_coefficients(), self._loading_pressures
        if row is None or self._varies_by_direction(row):
            return None
        moduli = row[:, 0]
        stiffness, couplings = np.abs(moduli[:, 0]), moduli[:, 1:]
        if any_rank(self._comm, ~(stiffness > 0)) or not any_rank(self._comm, couplings):
            return None

        mass = scope.own(self._mass(fields[0], 1 / stiffness))
        least, greatest = extremes(self._comm, moduli)
        constant = greatest - least <= _UNIFORM_TOLERANCE * np.abs(greatest)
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
    """Return the directions in which moduli are sampled: the first and last axis, and a third.

    The third is oblique, so that no symmetry of the axes maps it to one of the others.
    """
    slanted = np.array([0.5, 0.6, -0.8][-dimension:])
    return np.array([*np.eye(dimension)[[0, -1]], slanted / np.linalg.norm(slanted)])


def _elimination_term(tables: NDArray, count: int) -> NDArray:
    """Return −C A⁻¹ B for each matrix [[A, B], [C, D]] in `tables`, where A has `count` rows.

    That is what eliminating the first `count` unknowns adds to D.
    """
    own = tables[:, :count, :count].copy()
    # A is singular in cells where those unknowns are not defined.
    own[np.linalg.det(own) == 0] = np.eye(count)
    return -tables[:, count:, :count] @ np.linalg.solve(own, tables[:, :count, count:])
