"""One finite element space inside another on the same mesh."""

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, multiply
from ..._report import MPETError
from ..forms import Nodes, global_embedding, local_embedding
from .versions import geometric_dimension, topological_dimension


def nodes_of(space: Any) -> Nodes:
    def basis(points: NDArray) -> NDArray:
        return next(iter(space.finat_element.fiat_equivalent.tabulate(0, points).values())).T

    cells = space.cell_node_list
    if space.extruded:
        layers = np.arange(space.mesh().layers - 1)[:, None, None]
        cells = (cells + layers * space.offset).reshape(-1, cells.shape[1])
    numbers = space.dof_dset.lgmap.indices
    return Nodes(numbers[cells], numbers[: space.node_set.size], basis)


def embedding(coarse: Any, fine: Any) -> PETSc.Mat:
    """Return the matrix that writes a coarse function in the fine basis."""
    element = fine.ufl_element()
    # The cells' own tables are faster than interpolation, which cannot reach an enriched space.
    if isinstance(element, fd.EnrichedElement) or element.family() == "Lagrange":
        nodes = nodes_of(coarse), nodes_of(fine)
        local = local_embedding(*nodes, topological_dimension(fine.mesh()))
        return global_embedding(fine.comm, local, *nodes)
    try:
        return fd.assemble(fd.interpolate(fd.TrialFunction(coarse), fine), mat_type="aij").petscmat
    except NotImplementedError as error:
        raise MPETError(
            f"A displacement in {element.family()} is not served here, as this release of "
            "Firedrake cannot interpolate into it. Use Lagrange elements."
        ) from error


def positions(space: Any) -> NDArray:
    """Return the coordinate functions in a scalar space's basis, with a row for each owned node."""
    mesh = space.mesh()
    enriched = isinstance(space.ufl_element(), fd.EnrichedElement)
    nodal = fd.FunctionSpace(mesh, "CG", 1) if enriched else space
    points = fd.Function(fd.VectorFunctionSpace(mesh, nodal.ufl_element()))
    values = points.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    values = values.reshape(nodal.node_set.size, geometric_dimension(mesh))
    if nodal is space:
        return values
    with Scope() as scope:
        matrix = scope.own(embedding(nodal, space))
        return np.transpose([multiply(matrix, coordinate) for coordinate in values.T])
