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

    numbers = space.dof_dset.lgmap.indices
    return Nodes(_by_cell(space, numbers), numbers[: space.node_set.size], basis)


def _by_cell(space: Any, numbers: NDArray) -> NDArray:
    """Return the numbers of each cell's nodes."""
    if not space.extruded:
        return numbers[space.cell_node_list]
    # Only Firedrake's kernels know the cells above the base; layers may be periodic or ragged.
    count = space.finat_element.space_dimension()
    nodes = fd.Function(space)
    nodes.dat.data_wo_with_halos[:] = numbers
    table = fd.Function(fd.VectorFunctionSpace(space.mesh(), "DG", 0, dim=count))
    copy = f"{{[i]: 0 <= i < {count}}}", "table[0, i] = nodes[i, 0]"
    fd.par_loop(copy, fd.dx, {"table": (table, fd.WRITE), "nodes": (nodes, fd.READ)})
    return table.dat.data_ro_with_halos.astype(int).reshape(-1, count)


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
