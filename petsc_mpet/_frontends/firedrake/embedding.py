"""One scalar finite element space inside another on the same mesh."""

from typing import Any

import FIAT
import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Scope, multiply, sparse


def embedding(coarse: Any, fine: Any) -> PETSc.Mat:
    """Return the matrix that writes a coarse function in the fine basis."""
    if not _is_enriched(fine):
        return fd.assemble(fd.interpolate(fd.TrialFunction(coarse), fine), mat_type="aij").petscmat

    # Firedrake cannot interpolate into such a space, so fit the two bases on the reference cell.
    elements = [space.finat_element.fiat_equivalent for space in (fine, coarse)]
    cell = elements[0].get_reference_element()
    points = FIAT.create_quadrature(cell, 2 * elements[0].degree()).get_points()
    fine_basis, coarse_basis = [
        next(iter(element.tabulate(0, points).values())).T for element in elements
    ]
    local = np.linalg.lstsq(fine_basis, coarse_basis, rcond=None)[0]

    nodes, first_seen = np.unique(fine.cell_node_list, return_index=True)
    owned = nodes < fine.node_set.size
    cells, corners = np.divmod(first_seen[owned], len(local))
    columns = coarse.dof_dset.lgmap.indices[coarse.cell_node_list[cells]]
    shape = fine.node_set.size, coarse.node_set.size
    return sparse(fine.comm, shape, nodes[owned, None], columns, local[corners])


def positions(space: Any) -> NDArray:
    """Return the coordinate functions in the space's basis, with a row for each owned node."""
    mesh = space.mesh()
    nodal = fd.FunctionSpace(mesh, "CG", 1) if _is_enriched(space) else space
    points = fd.Function(fd.VectorFunctionSpace(mesh, nodal.ufl_element()))
    values = points.interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    values = values.reshape(nodal.node_set.size, mesh.geometric_dimension)
    if nodal is space:
        return values
    with Scope() as scope:
        matrix = scope.own(embedding(nodal, space))
        return np.transpose([multiply(matrix, coordinate) for coordinate in values.T])


def _is_enriched(space: Any) -> bool:
    return isinstance(space.ufl_element(), fd.EnrichedElement)
