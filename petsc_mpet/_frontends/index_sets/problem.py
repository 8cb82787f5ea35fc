"""`set_fields`, and the front end that describes a matrix by the index sets given to it."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ..._model import Parameters
from ..._options import Settings, check_type
from ..._petsc import Scope, allreduce, any_rank, as_aij, attach, attached, mpi
from ..._report import MPETError, Report
from ..._system import (
    Field,
    Fields,
    FrontEnd,
    Prolongation,
    Role,
    VectorSpace,
    local_rows,
    rigid_motions,
)
from .nodes import Patterns, mixes_components, side_by_side, times_listed

_ATTRIBUTE = "fields"


def set_fields(
    pc: PETSc.PC,
    *,
    networks: Sequence[PETSc.IS],
    displacement: PETSc.IS | Sequence[PETSc.IS] | None = None,
    total_pressure: PETSc.IS | None = None,
    mass: PETSc.Mat | None = None,
    coordinates: ArrayLike | Sequence[ArrayLike | None] | None = None,
    prolongation: PETSc.Mat | Sequence[PETSc.Mat | None] | None = None,
    parameters: Parameters | None = None,
    fluxes: Sequence[PETSc.IS] = (),
    velocity: PETSc.IS | Sequence[PETSc.IS] | None = None,
    fluid_pressure: PETSc.IS | None = None,
) -> None:
    """Tell an `MPETPC` which rows of its matrix belong to which field.

    Use this in a petsc4py program that has an assembled matrix but no UFL form. Call it on all
    ranks, before the first solve. No finite element library is imported.

    Parameters
    ----------
    pc : petsc4py.PETSc.PC
        The preconditioner. Its type may be set to `MPETPC` before or after this call.
    networks : list of petsc4py.PETSc.IS
        The rows of each fluid network's pressure.
    displacement : petsc4py.PETSc.IS or list of petsc4py.PETSc.IS, optional
        The rows of the displacement. Give either a list with one index set for each component, or
        one index set in the order x₀, y₀, x₁, y₁, … whose block size is the number of components.
        Leave it out for a system of pressures alone.
    total_pressure : petsc4py.PETSc.IS, optional
        The rows of the total pressure, if that is an unknown.
    mass : petsc4py.PETSc.Mat, optional
        The mass matrix of the total pressure's space or, if there is no total pressure, of one
        network's space. Without it, an approximation is taken from the matrix.
    coordinates : array_like, optional
        The position of each displacement node that this rank lists, with one row for each node.
        They give the rigid rotations, which multigrid needs for beams and stiff inclusions.
    prolongation : petsc4py.PETSc.Mat, optional
        The matrix that interpolates a displacement of degree 1 into the displacement's space. It
        gives multigrid its first coarse level. Without it, BoomerAMG gets the whole displacement
        block, which is several times slower in three dimensions.
    parameters : Parameters, optional
        The model's parameters. They can also be given as options, or left out.
    fluxes : list of petsc4py.PETSc.IS, optional
        The rows of each Darcy flux, in any order, if the fluxes are unknowns.
    velocity : petsc4py.PETSc.IS or list of petsc4py.PETSc.IS, optional
        The rows of the velocity of a coupled Stokes flow, listed in the same way as
        ``displacement``. If both are given, ``coordinates`` and ``prolongation`` are pairs: the
        displacement's, and then the velocity's. Either member of a pair may be None.
    fluid_pressure : petsc4py.PETSc.IS, optional
        The rows of the pressure of that Stokes flow.

    Returns
    -------
    None
        The description is stored on ``pc``. You may destroy your own index sets and matrices
        afterwards.

    Raises
    ------
    MPETError
        At the PC's set-up, not in this call: if the index sets do not list every row exactly once,
        if ``mass``, ``coordinates`` or ``prolongation`` has the wrong size, if ``total_pressure``
        comes without ``displacement`` or ``fluid_pressure`` without ``velocity``, or if one of the
        options ``pc_mpet_*_field`` is set too. petsc4py may wrap the error in a ``PETSc.Error``.

    See Also
    --------
    configure, set_form

    Notes
    -----
    The index sets hold global row numbers, and together they list every row once. A rank may list
    rows that another rank owns.

    The preconditioner has to know which rows belong to the same node. In the matrix of a mixed
    finite element, the rows of one node have the same column indices. The nodes are then found from
    the sparsity pattern, and each index set may list its nodes in any order. For any other matrix,
    the index sets of fields in the same space must list their nodes in the same order. ``mass``,
    ``coordinates`` and ``prolongation`` follow the order of the first index set that they refer to.
    If the displacement's components seem to be mixed up, the set-up gives an `MPETWarning`.

    Examples
    --------
    Two networks that exchange fluid on an interval, discretized by finite differences. The first
    100 rows are those of the first network.

    >>> import numpy as np
    >>> import scipy.sparse as sp
    >>> from petsc4py import PETSc
    >>> import petsc_mpet
    >>> n, comm = 100, PETSc.COMM_SELF
    >>> laplacian = n**2 * sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n))
    >>> conductivity, exchange = np.diag([1, 1e-3]), 1e3 * np.array([[1, -1], [-1, 1]])
    >>> C = (sp.kron(conductivity, laplacian) + sp.kron(exchange, sp.eye(n))).tocsr()
    >>> A = PETSc.Mat().createAIJ(C.shape, csr=(C.indptr, C.indices, C.data), comm=comm)

    Select the solver, describe the fields, and solve.

    >>> ksp = PETSc.KSP().createPython(petsc_mpet.MPETKSP(), comm=comm)
    >>> ksp.setOperators(A)
    >>> ksp.setTolerances(rtol=1e-8)
    >>> ksp.pc.setType("python")
    >>> ksp.pc.setPythonType("petsc_mpet.MPETPC")
    >>> networks = [PETSc.IS().createStride(n, first, 1, comm=comm) for first in (0, n)]
    >>> petsc_mpet.set_fields(ksp.pc, networks=networks)
    >>> x, b = A.createVecs()
    >>> b.set(1)
    >>> ksp.solve(b, x)
    >>> np.allclose(x.array, np.linalg.solve(C.toarray(), b.array), rtol=1e-6)
    True
    """
    vectors = []
    for k, (name, rows) in enumerate({"displacement": displacement, "velocity": velocity}.items()):
        P, points = (
            _share_of(x, k, velocity is not None, displacement is not None)
            for x in (prolongation, coordinates)
        )
        points = None if points is None else np.array(points, float)
        vectors.append(_VectorField(name, _new_references(rows), _new_references(P), points))

    given = _Arguments(
        networks=_new_references(networks),
        displacement=vectors[0],
        velocity=vectors[1],
        total_pressure=_new_references(total_pressure),
        fluid_pressure=_new_references(fluid_pressure),
        mass=_new_references(mass),
        parameters=parameters,
        fluxes=_new_references(fluxes),
    )
    attach(pc, _ATTRIBUTE, given)


def _new_references(given: Any) -> Any:
    """Return new references to the PETSc objects in `given`, which the user may then destroy."""
    if isinstance(given, PETSc.Object):
        return copy(given)
    return list(map(_new_references, given)) if isinstance(given, list | tuple) else given


def _share_of(given: Any, which: int, has_velocity: bool, has_displacement: bool) -> Any:
    """Return the displacement's (`which` = 0) or the velocity's (1) share of an argument.

    `given` is the `prolongation` or `coordinates` of `set_fields`. If it is not a pair, it belongs
    to the displacement, or to the velocity if there is no displacement.
    """
    if has_velocity and isinstance(given, Sequence) and len(given) == 2:
        return given[which]
    return given if which == (has_velocity and not has_displacement) else None


@dataclass(frozen=True)
class _VectorField:
    """The arguments of `set_fields` for one vector field: the displacement or the velocity."""

    name: str
    sets: PETSc.IS | Sequence[PETSc.IS] | None
    prolongation: PETSc.Mat | None
    coordinates: NDArray | None

    def __eq__(self, other: Any) -> bool:
        same = (self.sets, self.prolongation) == (other.sets, other.prolongation)
        return same and np.array_equal(np.asarray(self.coordinates), other.coordinates)

    def points(self, shape: tuple[int, ...]) -> NDArray | None:
        """Return the coordinates, if any were given, in this shape of nodes × components."""
        if (points := self.coordinates) is None:
            return None
        # Some libraries give three coordinates in any dimension.
        return points[:, : shape[1]] if points.ndim == 2 else points.reshape(shape)


@dataclass(frozen=True)
class _Arguments:
    """The arguments of one call of `set_fields`. Two calls are equal if their fields are."""

    networks: Sequence[PETSc.IS]
    displacement: _VectorField
    velocity: _VectorField
    total_pressure: PETSc.IS | None
    fluid_pressure: PETSc.IS | None
    mass: PETSc.Mat | None
    parameters: Parameters | None = field(compare=False)
    fluxes: Sequence[PETSc.IS]


def has_index_sets(pc: PETSc.PC) -> bool:
    return attached(pc, _ATTRIBUTE) is not None


class IndexSets(FrontEnd):
    """The front end for a matrix whose fields were given to `set_fields`.

    The constructor checks the arguments against the matrix, and orders the rows by node.
    """

    def __init__(self, pc: PETSc.PC, settings: Settings) -> None:
        if settings.displacement_field or settings.total_pressure_field or settings.network_fields:
            raise MPETError(
                "The fields are given both by set_fields and by a pc_mpet_*_field option. Remove "
                "the option."
            )
        self._given: _Arguments = attached(pc, _ATTRIBUTE)
        self._comm = comm = mpi(pc)
        with Scope() as scope:
            matrix = as_aij(self.assemble(self.operator(pc), scope), scope)
            self._check_rows(matrix)
            patterns = Patterns(matrix)
            vectors = self._given.displacement, self._given.velocity
            tables = [(x, self._by_component(patterns, x)) for x in vectors if x.sets is not None]
            self._has_mixed_components = self._given.velocity.sets is None and any(
                mixes_components(matrix, table) for _, table in tables
            )
            members = [Field(f"the {x.name}", Role.DISPLACEMENT, table) for x, table in tables]
            pressures, separate, not_mpet = self._pressures(patterns, settings)
            owned = np.arange(*matrix.getOwnershipRange())

        members += pressures
        for j, flux in enumerate(self._given.fluxes):
            members.append(Field(f"flux {j}", Role.FLUX, flux.getIndices()[:, None]))
        local, self.sources = local_rows(comm, [x.rows for x in members], owned)
        self._vectors = [(x, rows) for (x, _), rows in zip(tables, local, strict=False)]
        self.fields = Fields(
            [x._replace(rows=rows) for x, rows in zip(members, local, strict=True)],
            tables[0][1].shape[1] if tables else 3,
            ", ".join(x.name for x in members) + " (from index sets)",
            separate,
            not_mpet,
        )

    def follows(self, pc: PETSc.PC) -> bool:
        given = attached(pc, _ATTRIBUTE)
        return given is self._given or given == self._given

    def check(self, report: Report) -> None:
        if self._has_mixed_components:
            report.warn(
                "nodes",
                "set_fields: the displacement's index set does not go node by node, so multigrid "
                "will be slow. Give a list with one index set for each component, or use set_form.",
            )

    def parameters(self, pc: PETSc.PC) -> Parameters | None:
        return attached(pc, _ATTRIBUTE).parameters

    def prolongations(self, scope: Scope) -> list[Prolongation]:
        return [x.prolongation for x in self.vector_spaces(scope) if x.prolongation]

    def vector_spaces(self, scope: Scope) -> list[VectorSpace]:
        found = []
        for given, rows in self._vectors:
            P = None
            if given.prolongation is not None:
                P = Prolongation(scope.own(as_aij(given.prolongation, scope).copy()), 1)
            found.append(VectorSpace(rows, P, given.points(rows.shape)))
        return found

    def rigid_motions(self) -> NDArray:
        shape = self.fields.table(Role.DISPLACEMENT).shape
        return rigid_motions(shape, self._given.displacement.points(shape))

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat | None:
        if self._given.mass is None or (networks and self.fields.separate_nodes):
            return None
        return as_aij(self._given.mass, scope)

    def _require(self, holds: object, problem: str) -> None:
        """Raise `MPETError` with the message `problem`, unless `holds` is true on every rank."""
        if any_rank(self._comm, not holds):
            raise MPETError(f"set_fields: {problem}.")

    def _check_rows(self, matrix: PETSc.Mat) -> None:
        given, require = self._given, self._require
        require(
            isinstance(given.networks, Sequence) and given.networks,
            "give networks as a list of at least one index set",
        )
        require(isinstance(given.fluxes, Sequence), "give fluxes as a list of index sets")
        has_solid = given.displacement.sets is not None
        has_flow = given.velocity.sets is not None
        require(given.fluid_pressure is None or has_flow, "fluid_pressure needs velocity")
        require(given.total_pressure is None or has_solid, "total_pressure needs displacement")
        sets = [
            *_as_list(given.displacement.sets),
            *_as_list(given.velocity.sets),
            *_as_list(given.fluid_pressure),
            *_as_list(given.total_pressure),
            *given.networks,
            *given.fluxes,
        ]
        require(all(isinstance(x, PETSc.IS) and x for x in sets), "give each field as a PETSc.IS")
        rows = np.concatenate([x.getIndices() for x in sets])
        problem = "the index sets must list every row of the matrix once, by its global number"
        require(((rows >= 0) & (rows < matrix.getSize()[0])).all(), problem)
        require((times_listed(self._comm, rows, matrix.getLocalSize()[0]) == 1).all(), problem)

    def _pressures(
        self, patterns: Patterns, settings: Settings
    ) -> tuple[list[Field], bool, str | None]:
        """Return the pressure fields, with their rows in a common order of nodes if there is one.

        Also return whether the total pressure is in another space than the networks, and the reason
        why the system cannot be treated as MPET, or None if it can.
        """
        given, not_mpet = self._given, None
        sets = {("the total pressure", Role.TOTAL_PRESSURE): given.total_pressure}
        sets |= {(f"network {j}", Role.NETWORK): x for j, x in enumerate(given.networks)}
        sets["the fluid's pressure", Role.OTHER] = given.fluid_pressure
        fields = [x.getIndices() for x in sets.values() if x is not None]
        self._require(
            given.mass is None or given.mass.getLocalSize() == (len(fields[0]),) * 2,
            "mass must have the layout of the total pressure, or of a network where there is none",
        )
        count = len(fields) - (given.fluid_pressure is not None)
        table = self._by_node(patterns, fields[:count], count)
        if first := int(table is None and given.total_pressure is not None):
            table = self._by_node(patterns, fields[1:count], count - 1)
        if table is not None:
            fields[first:count] = table.T
        if settings.type == "monolithic":
            not_mpet = "pc_mpet_type asks for it"
        elif given.velocity.sets is not None:
            not_mpet = "there is Stokes flow"
        elif table is None:
            not_mpet = "the networks are in different spaces"
        if not_mpet:
            check_type(settings.type, not_mpet)
        shared = range(0) if table is None else range(first, count)
        named = [key for key, x in sets.items() if x is not None]
        members = [
            Field(*key, fields[k][:, None], "networks" if k in shared else None)
            for k, key in enumerate(named)
        ]
        return members, bool(first), not_mpet

    def _by_component(self, patterns: Patterns, given: _VectorField) -> NDArray:
        """Return the global rows of a vector field, as a table of nodes × components."""
        sets, name = _as_list(given.sets), given.name
        fields, points = [x.getIndices() for x in sets], given.coordinates
        self._require(
            any_rank(self._comm, points is not None) == (points is not None),
            "coordinates must be given on all ranks; a rank without nodes gives an empty array",
        )
        count = len(sets) if len(sets) > 1 else sets[0].getBlockSize()
        if count == 1 and points is not None:
            rows, nodes = allreduce(self._comm, [len(fields[0]), len(points)])
            count = max(round(rows / max(nodes, 1)), 1)
        self._require(
            count <= 3,
            f"the {name} has {count} components, by its index sets or their block size",
        )
        if len(sets) == 1 and (points is not None or given.prolongation is not None):
            # The coordinates and the prolongation refer to the user's order, so keep that order.
            table = side_by_side(self._comm, fields, count)
        else:
            table = self._by_node(
                patterns, fields, count if count > 1 else patterns.components(fields[0])
            )
        self._require(
            points is None or (table is not None and len(points) == len(table)),
            f"coordinates needs one row for each local {name} node",
        )
        self._require(table is not None, f"the {name}'s components differ in size")
        assert table is not None
        self._require(
            given.prolongation is None or given.prolongation.getLocalSize()[0] == table.size,
            f"the rows of prolongation must have the layout of the {name}",
        )
        return table

    def _by_node(self, patterns: Patterns, fields: list[NDArray], count: int) -> NDArray | None:
        """Return the rows by node, from the sparsity pattern or else in the order given."""
        table = patterns.by_node(fields, count)
        return side_by_side(self._comm, fields, count) if table is None else table


def _as_list(sets: PETSc.IS | Sequence[PETSc.IS] | None) -> list[PETSc.IS]:
    return [] if sets is None else list(sets) if isinstance(sets, Sequence) else [sets]
