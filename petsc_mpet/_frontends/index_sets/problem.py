"""Fields given as index sets, as a `FrontEnd`."""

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
    """Tell an `MPETPC` which rows of its matrix belong to which field. Call it before set-up.

    The index sets list every row once, by global number. The displacement has one for each
    component, or one that goes node by node with the number of components as its block size.
    Sets in one space may list their nodes in any order if the rows of a node have the same
    columns, as they do in a mixed element's matrix; otherwise they list them in the same order.

    `mass` is the mass matrix of the total pressure, or of a network where there is none.
    `coordinates` holds a position for each local displacement node. `prolongation` maps
    a degree-1 displacement to the one in use; without it, BoomerAMG gets the whole block.
    `fluxes` has an index set for each flux, in any order, where Darcy's law has them as unknowns.

    `velocity` and `fluid_pressure` are those of Stokes flow; the first is listed as a displacement
    is. `prolongation` and `coordinates` are then pairs: the displacement's and the velocity's.
    """
    vectors = []
    for k, (name, rows) in enumerate({"displacement": displacement, "velocity": velocity}.items()):
        P, points = (
            _one_of(x, k, velocity is not None, displacement is not None)
            for x in (prolongation, coordinates)
        )
        points = None if points is None else np.array(points, float)
        vectors.append(_Vector(name, _referenced(rows), _referenced(P), points))

    given = _Given(
        networks=_referenced(networks),
        displacement=vectors[0],
        velocity=vectors[1],
        total_pressure=_referenced(total_pressure),
        fluid_pressure=_referenced(fluid_pressure),
        mass=_referenced(mass),
        parameters=parameters,
        fluxes=_referenced(fluxes),
    )
    attach(pc, _ATTRIBUTE, given)


def _referenced(given: Any) -> Any:
    """Return new references to PETSc's objects, so that the user may destroy their own."""
    if isinstance(given, PETSc.Object):
        return copy(given)
    return list(map(_referenced, given)) if isinstance(given, list | tuple) else given


def _one_of(given: Any, which: int, has_velocity: bool, has_displacement: bool) -> Any:
    """Return the displacement's or the velocity's part of what may be a pair."""
    if has_velocity and isinstance(given, Sequence) and len(given) == 2:
        return given[which]
    return given if which == (has_velocity and not has_displacement) else None


@dataclass(frozen=True)
class _Vector:
    name: str
    sets: PETSc.IS | Sequence[PETSc.IS] | None
    prolongation: PETSc.Mat | None
    coordinates: NDArray | None

    def __eq__(self, other: Any) -> bool:
        same = (self.sets, self.prolongation) == (other.sets, other.prolongation)
        return same and np.array_equal(np.asarray(self.coordinates), other.coordinates)

    def points(self, shape: tuple[int, ...]) -> NDArray | None:
        if (points := self.coordinates) is None:
            return None
        # Some libraries give three coordinates in any dimension.
        return points[:, : shape[1]] if points.ndim == 2 else points.reshape(shape)


@dataclass(frozen=True)
class _Given:
    networks: Sequence[PETSc.IS]
    displacement: _Vector
    velocity: _Vector
    total_pressure: PETSc.IS | None
    fluid_pressure: PETSc.IS | None
    mass: PETSc.Mat | None
    parameters: Parameters | None = field(compare=False)
    fluxes: Sequence[PETSc.IS]


def has_index_sets(pc: PETSc.PC) -> bool:
    return attached(pc, _ATTRIBUTE) is not None


class IndexSets(FrontEnd):
    """What `set_fields` described."""

    def __init__(self, pc: PETSc.PC, settings: Settings) -> None:
        if settings.displacement_field or settings.total_pressure_field or settings.network_fields:
            raise MPETError(
                "set_fields has named the fields: leave the pc_mpet_*_field options out."
            )
        self._given: _Given = attached(pc, _ATTRIBUTE)
        self._comm = comm = mpi(pc)
        with Scope() as scope:
            matrix = as_aij(self.assemble(self.operator(pc), scope), scope)
            self._check_rows(matrix)
            patterns = Patterns(matrix)
            vectors = self._given.displacement, self._given.velocity
            tables = [(x, self._by_component(patterns, x)) for x in vectors if x.sets is not None]
            self._mixed_up = self._given.velocity.sets is None and any(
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
        if self._mixed_up:
            report.warn(
                "nodes",
                "set_fields: the displacement's index set does not go node by node, so multigrid "
                "will be slow. Give a list with one index set for each component, or use set_form.",
            )

    def parameters(self, pc: PETSc.PC) -> Parameters | None:
        return attached(pc, _ATTRIBUTE).parameters

    def prolongations(self, scope: Scope) -> list[Prolongation]:
        return [space.prolongation for space in self.vector_spaces(scope)]

    def vector_spaces(self, scope: Scope) -> list[VectorSpace]:
        return [
            VectorSpace(
                rows,
                Prolongation(scope.own(as_aij(x.prolongation, scope).copy()), 1),
                x.points(rows.shape),
            )
            for x, rows in self._vectors
            if x.prolongation is not None
        ]

    def rigid_motions(self) -> NDArray:
        shape = self.fields.table(Role.DISPLACEMENT).shape
        return rigid_motions(shape, self._given.displacement.points(shape))

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat | None:
        if self._given.mass is None or (networks and self.fields.separate_nodes):
            return None
        return as_aij(self._given.mass, scope)

    def _require(self, holds: object, problem: str) -> None:
        if any_rank(self._comm, not holds):
            raise MPETError(f"set_fields: {problem}.")

    def _check_rows(self, matrix: PETSc.Mat) -> None:
        given, require = self._given, self._require
        require(isinstance(given.networks, Sequence) and given.networks, "give a list of networks")
        require(isinstance(given.fluxes, Sequence), "give a list of fluxes")
        has_solid = given.displacement.sets is not None
        has_flow = given.velocity.sets is not None
        require(given.fluid_pressure is None or has_flow, "fluid_pressure needs velocity")
        require(given.total_pressure is None or has_solid, "total_pressure needs displacement")
        sets = [
            *_listed(given.displacement.sets),
            *_listed(given.velocity.sets),
            *_listed(given.fluid_pressure),
            *_listed(given.total_pressure),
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
        """Also return whether the total pressure has nodes of its own, and why this is not MPET."""
        given, not_mpet = self._given, None
        sets = {("the total pressure", Role.TOTAL_PRESSURE): given.total_pressure}
        sets |= {(f"network {j}", Role.NETWORK): x for j, x in enumerate(given.networks)}
        sets["the fluid's pressure", Role.OTHER] = given.fluid_pressure
        fields = [x.getIndices() for x in sets.values() if x is not None]
        self._require(
            given.mass is None or given.mass.getLocalSize() == (len(fields[0]),) * 2,
            "mass must have the layout of the total pressure, or of a network where there is none",
        )
        first = 0
        if settings.type == "monolithic":
            not_mpet = "pc_mpet_type asks for it"
        elif given.velocity.sets is not None:
            not_mpet = "there is Stokes flow"
        else:
            table = self._by_node(patterns, fields, len(fields))
            if first := int(table is None and given.total_pressure is not None):
                table = self._by_node(patterns, fields[1:], len(fields) - 1)
            if table is None:
                not_mpet = "the networks are in different spaces"
            else:
                fields[first:] = table.T
        if not_mpet:
            check_type(settings.type, not_mpet)
        named = [key for key, x in sets.items() if x is not None]
        return (
            [Field(*key, x[:, None]) for key, x in zip(named, fields, strict=True)],
            bool(first),
            not_mpet,
        )

    def _by_component(self, patterns: Patterns, given: _Vector) -> NDArray:
        sets, name = _listed(given.sets), given.name
        fields, points = [x.getIndices() for x in sets], given.coordinates
        count = len(sets) if len(sets) > 1 else sets[0].getBlockSize()
        if count == 1 and points is not None:
            rows, nodes = allreduce(self._comm, [len(fields[0]), len(points)])
            count = max(round(rows / max(nodes, 1)), 1)
        self._require(
            count <= 3,
            f"the {name} has {count} components, by its index sets or their block size",
        )
        if len(sets) == 1 and (points is not None or given.prolongation is not None):
            table = side_by_side(self._comm, fields, count)  # Those refer to this very order.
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
        table = patterns.by_node(fields, count)
        return side_by_side(self._comm, fields, count) if table is None else table


def _listed(sets: PETSc.IS | Sequence[PETSc.IS] | None) -> list[PETSc.IS]:
    return [] if sets is None else list(sets) if isinstance(sets, Sequence) else [sets]
