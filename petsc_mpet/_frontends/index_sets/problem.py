"""Fields given as index sets, as a `FrontEnd`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ..._model import Parameters
from ..._options import Settings
from ..._petsc import Scope, allreduce, any_rank, mpi
from ..._report import MPETError, Report
from ..._system import Field, Fields, FrontEnd, Prolongation, Role, local_rows, rigid_motions
from .nodes import Patterns, mixes_components, side_by_side, times_listed

_ATTRIBUTE = "petsc_mpet_fields"


def set_fields(
    pc: PETSc.PC,
    *,
    networks: Sequence[PETSc.IS],
    displacement: PETSc.IS | Sequence[PETSc.IS] | None = None,
    total_pressure: PETSc.IS | None = None,
    mass: PETSc.Mat | None = None,
    coordinates: ArrayLike | None = None,
    prolongation: PETSc.Mat | None = None,
    parameters: Parameters | None = None,
    fluxes: Sequence[PETSc.IS] = (),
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
    """
    points = None if coordinates is None else np.array(coordinates, dtype=float)
    given = _Given(
        networks, displacement, total_pressure, mass, points, prolongation, parameters, fluxes
    )
    pc.setAttr(_ATTRIBUTE, given)


@dataclass(frozen=True)
class _Given:
    networks: Sequence[PETSc.IS]
    displacement: PETSc.IS | Sequence[PETSc.IS] | None
    total_pressure: PETSc.IS | None
    mass: PETSc.Mat | None
    coordinates: NDArray | None
    prolongation: PETSc.Mat | None
    parameters: Parameters | None
    fluxes: Sequence[PETSc.IS]


def has_index_sets(pc: PETSc.PC) -> bool:
    return pc.getAttr(_ATTRIBUTE) is not None


class IndexSets(FrontEnd):
    """What `set_fields` described."""

    def __init__(self, pc: PETSc.PC, settings: Settings) -> None:
        if settings.displacement_field or settings.total_pressure_field or settings.network_fields:
            raise MPETError(
                "set_fields has named the fields: leave the pc_mpet_*_field options out."
            )
        self._given: _Given = pc.getAttr(_ATTRIBUTE)
        self._comm = comm = mpi(pc)
        with Scope() as scope:
            matrix = self.assemble(self.operator(pc), scope)
            self._check_rows(matrix)
            patterns = Patterns(matrix)
            total_pressure, networks, separate = self._pressures(patterns)
            solid = self._displacement(patterns)
            self._mixed_up = solid is not None and mixes_components(matrix, solid)
            owned = np.arange(*matrix.getOwnershipRange())

        members = [] if solid is None else [Field("the displacement", Role.DISPLACEMENT, solid)]
        if total_pressure is not None:
            members.append(
                Field("the total pressure", Role.TOTAL_PRESSURE, total_pressure[:, None])
            )
        members += [
            Field(f"network {j}", Role.NETWORK, x[:, None]) for j, x in enumerate(networks.T)
        ]
        for j, flux in enumerate(self._given.fluxes):
            members.append(Field(f"flux {j}", Role.FLUX, flux.getIndices()[:, None]))
        local, self.sources = local_rows(comm, [field.rows for field in members], owned)
        self.fields = Fields(
            [field._replace(rows=rows) for field, rows in zip(members, local, strict=True)],
            3 if solid is None else solid.shape[1],
            ", ".join(field.name for field in members) + " (from index sets)",
            separate,
        )

    def follows(self, pc: PETSc.PC) -> bool:
        new = pc.getAttr(_ATTRIBUTE)
        return all(
            np.array_equal(old, given) if isinstance(old, np.ndarray) else old == given
            for name, old in vars(self._given).items()
            if name != "parameters"
            for given in [getattr(new, name)]
        )

    def check(self, report: Report) -> None:
        if self._mixed_up:
            report.warn(
                "nodes",
                "set_fields: the displacement's index set does not go node by node, so multigrid "
                "will be slow. Give a list with one index set for each component, or use set_form.",
            )

    def parameters(self, pc: PETSc.PC) -> Parameters | None:
        return pc.getAttr(_ATTRIBUTE).parameters

    def prolongations(self, scope: Scope) -> list[Prolongation]:
        if self._given.prolongation is None:
            return []
        return [Prolongation(scope.own(self._given.prolongation.convert("aij", PETSc.Mat())), 1)]

    def rigid_motions(self) -> NDArray:
        points, rows = self._given.coordinates, self.fields.table(Role.DISPLACEMENT)
        if points is not None:
            # Some libraries give three coordinates in any dimension.
            points = points[:, : rows.shape[1]] if points.ndim == 2 else points.reshape(rows.shape)
        return rigid_motions(rows.shape, points)

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat | None:
        return None if networks and self.fields.separate_nodes else self._given.mass

    def _require(self, holds: object, problem: str) -> None:
        if any_rank(self._comm, not holds):
            raise MPETError(f"set_fields: {problem}.")

    def _check_rows(self, matrix: PETSc.Mat) -> None:
        given, require = self._given, self._require
        require(isinstance(given.networks, Sequence) and given.networks, "give a list of networks")
        require(isinstance(given.fluxes, Sequence), "give a list of fluxes")
        has_solid = given.displacement is not None
        require(given.total_pressure is None or has_solid, "total_pressure needs displacement")
        sets = [
            *_listed(given.displacement),
            *_listed(given.total_pressure),
            *given.networks,
            *given.fluxes,
        ]
        require(all(isinstance(x, PETSc.IS) for x in sets), "give each field as a PETSc.IS")
        rows = np.concatenate([x.getIndices() for x in sets])
        problem = "the index sets must list every row of the matrix once, by its global number"
        require(((rows >= 0) & (rows < matrix.getSize()[0])).all(), problem)
        require((times_listed(self._comm, rows, matrix.getLocalSize()[0]) == 1).all(), problem)

    def _pressures(self, patterns: Patterns) -> tuple[NDArray | None, NDArray, bool]:
        """Return the total pressure's rows, the networks', and whether their nodes differ."""
        given = self._given
        fields = [x.getIndices() for x in (*_listed(given.total_pressure), *given.networks)]
        nodes = len(fields[0])
        self._require(
            given.mass is None or given.mass.getLocalSize() == (nodes, nodes),
            "mass must have the layout of the total pressure, or of a network where there is none",
        )
        own = None
        if given.total_pressure is not None:
            if (table := self._by_node(patterns, fields, len(fields))) is not None:
                return table[:, 0], table[:, 1:], False
            own = fields.pop(0)
        networks = self._by_node(patterns, fields, len(fields))
        self._require(
            networks is not None,
            "the networks differ in size; networks in different spaces are not served",
        )
        assert networks is not None
        return own, networks, own is not None

    def _displacement(self, patterns: Patterns) -> NDArray | None:
        given, sets = self._given, _listed(self._given.displacement)
        if not sets:
            return None
        fields, points = [x.getIndices() for x in sets], given.coordinates
        count = len(sets) if len(sets) > 1 else sets[0].getBlockSize()
        if count == 1 and points is not None:
            rows, nodes = allreduce(self._comm, [len(fields[0]), len(points)])
            count = max(round(rows / max(nodes, 1)), 1)
        self._require(
            count <= 3,
            f"the displacement has {count} components, by its index sets or their block size",
        )
        if len(sets) == 1 and (points is not None or given.prolongation is not None):
            table = side_by_side(self._comm, fields, count)  # Those refer to this very order.
        else:
            table = self._by_node(
                patterns, fields, count if count > 1 else patterns.components(fields[0])
            )
        self._require(
            points is None or (table is not None and len(points) == len(table)),
            "coordinates needs one row for each local displacement node",
        )
        self._require(table is not None, "the displacement's components differ in size")
        assert table is not None
        self._require(
            given.prolongation is None or given.prolongation.getLocalSize()[0] == table.size,
            "the rows of prolongation must have the layout of the displacement",
        )
        return table

    def _by_node(self, patterns: Patterns, fields: list[NDArray], count: int) -> NDArray | None:
        table = patterns.by_node(fields, count)
        return side_by_side(self._comm, fields, count) if table is None else table


def _listed(sets: PETSc.IS | Sequence[PETSc.IS] | None) -> list[PETSc.IS]:
    return [] if sets is None else list(sets) if isinstance(sets, Sequence) else [sets]
