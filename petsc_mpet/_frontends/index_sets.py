"""The front end for programs without Firedrake: fields given as index sets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from .._model import Parameters
from .._options import Settings
from .._petsc import Scope, anywhere, mpi
from .._report import MPETError
from .._system import Fields, FrontEnd, rigid_motions

_ATTRIBUTE = "petsc_mpet_fields"


def set_fields(
    pc: PETSc.PC,
    *,
    networks: Sequence[PETSc.IS],
    displacement: PETSc.IS | None = None,
    total_pressure: PETSc.IS | None = None,
    mass: PETSc.Mat | None = None,
    coordinates: ArrayLike | None = None,
    prolongation: PETSc.Mat | None = None,
    parameters: Parameters | None = None,
    fluxes: Sequence[PETSc.IS] = (),
) -> None:
    """Tell an `MPETPC` which rows of its matrix belong to which field. Call it before set-up.

    Each index set lists, by global number, rows that this rank owns. Networks list their
    nodes in the same order, as does a total pressure from the same space. The displacement
    goes node by node, and its index set has the number of components as its block size.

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
    displacement: PETSc.IS | None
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
        self.fields = _checked_fields(self._given, self.operator(pc))

    def parameters(self, pc: PETSc.PC) -> Parameters | None:
        return pc.getAttr(_ATTRIBUTE).parameters

    def has_prolongations(self) -> bool:
        return self._given.prolongation is not None

    def prolongations(self, scope: Scope) -> list[PETSc.Mat]:
        assert self._given.prolongation is not None
        return [scope.own(self._given.prolongation.convert("aij", PETSc.Mat()))]

    def rigid_motions(self) -> NDArray:
        points, rows = self._given.coordinates, self.fields.displacement
        assert rows is not None
        if points is not None:
            # Some libraries give three coordinates in any dimension.
            points = points[:, : rows.shape[1]] if points.ndim == 2 else points.reshape(rows.shape)
        return rigid_motions(rows.shape, points)

    def mass(self, scope: Scope, networks: bool) -> PETSc.Mat | None:
        return None if networks and self.fields.separate_nodes else self._given.mass


def _checked_fields(given: _Given, operator: PETSc.Mat) -> Fields:
    comm, (first, last) = mpi(operator), operator.getOwnershipRange()

    def require(holds: object, problem: str) -> None:
        if anywhere(comm, not holds):
            raise MPETError(f"set_fields: {problem}.")

    def rows(indices: PETSc.IS | None) -> NDArray | None:
        return None if indices is None else indices.getIndices() - first

    require(isinstance(given.networks, Sequence) and given.networks, "give a list of networks")
    networks = [indices.getIndices() - first for indices in given.networks]
    require(isinstance(given.fluxes, Sequence), "give a list of fluxes")
    fluxes = [indices.getIndices() - first for indices in given.fluxes]
    displacement, total_pressure = rows(given.displacement), rows(given.total_pressure)
    require(
        len(set(map(len, networks))) == 1,
        "the networks differ in size; networks in different spaces are not served",
    )
    listed = [
        field for field in (displacement, total_pressure, *networks, *fluxes) if field is not None
    ]
    require(
        np.array_equal(np.sort(np.concatenate(listed)), np.arange(last - first)),
        "on each rank, the index sets must list every row that it owns, once",
    )
    require(total_pressure is None or displacement is not None, "total_pressure needs displacement")

    nodes = len(networks[0] if total_pressure is None else total_pressure)
    require(
        given.mass is None or given.mass.getLocalSize() == (nodes, nodes),
        "mass must have the layout of the total pressure, or of a network where there is none",
    )
    if given.displacement is not None and displacement is not None:
        components, points = given.displacement.getBlockSize(), given.coordinates
        if components == 1 and points is not None:
            components = round(
                comm.allreduce(len(displacement)) / max(comm.allreduce(len(points)), 1)
            )
        require(
            points is None or len(points) * components == len(displacement),
            "coordinates needs one row for each local displacement node",
        )
        require(
            given.prolongation is None or given.prolongation.getLocalSize()[0] == len(displacement),
            "the rows of prolongation must have the layout of the displacement",
        )
        displacement = displacement.reshape(-1, components)

    separate = anywhere(comm, nodes != len(networks[0]))
    named: dict[str, object] = {"displacement": displacement, "total pressure": total_pressure}
    named |= {f"{len(fluxes)} fluxes": fluxes or None}
    present = [name for name, field in named.items() if field is not None]
    description = ", ".join([*present, f"{len(networks)} networks (from index sets)"])
    dimension = 3 if displacement is None else displacement.shape[1]
    return Fields(
        np.stack(networks, axis=1),
        displacement,
        total_pressure,
        separate,
        description,
        dimension,
        fluxes,
    )
