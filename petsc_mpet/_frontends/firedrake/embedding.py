"""Interpolation matrices between Firedrake spaces on the same mesh, and coordinates of nodes."""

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
    """Return the global numbers and the reference basis of a scalar function space."""

    def basis(points: NDArray) -> NDArray:
        return next(iter(space.finat_element.fiat_equivalent.tabulate(0, points).values())).T

    numbers = space.dof_dset.lgmap.indices
    return Nodes(_by_cell(space, numbers), numbers[: space.node_set.size], basis)


def _by_cell(space: Any, numbers: NDArray) -> NDArray:
    """Return the global numbers of each cell's nodes. `numbers` maps local to global numbers."""
    if not space.extruded:
        return numbers[space.cell_node_list]
    # On an extruded mesh, `cell_node_list` has only the bottom layer. The layers may be periodic or
    # vary in number, so a Firedrake kernel copies the numbers of every cell.
    count = space.finat_element.space_dimension()
    nodes = fd.Function(space)
    nodes.dat.data_wo_with_halos[:] = numbers
    table = fd.Function(fd.VectorFunctionSpace(space.mesh(), "DG", 0, dim=count))
    copy = f"{{[i]: 0 <= i < {count}}}", "table[0, i] = nodes[i, 0]"
    fd.par_loop(copy, fd.dx, {"table": (table, fd.WRITE), "nodes": (nodes, fd.READ)})
    return table.dat.data_ro_with_halos.astype(int).reshape(-1, count)


def embedding(coarse: Any, fine: Any) -> PETSc.Mat:
    """Return the matrix that interpolates a function from the space `coarse` into `fine`."""
    element = fine.ufl_element()
    # Fitting the bases on the reference cell is faster than Firedrake's interpolation, which also
    # does not support an enriched target space.
    if isinstance(element, fd.EnrichedElement) or element.family() == "Lagrange":
        nodes = nodes_of(coarse), nodes_of(fine)
        local = local_embedding(*nodes, topological_dimension(fine.mesh()))
        return global_embedding(fine.comm, local, *nodes)
    try:
        return fd.assemble(fd.interpolate(fd.TrialFunction(coarse), fine), mat_type="aij").petscmat
    except NotImplementedError as error:
        raise MPETError(
            f"A displacement in {element.family()} elements is not supported with this release of "
            "Firedrake, which cannot interpolate into that space. Use Lagrange elements."
        ) from error


def positions(space: Any) -> NDArray:
    """Return the coordinates of a scalar space's owned nodes, with a row for each node.

    For an enriched element, these are the coefficients of the functions x, y and z in its basis.
    """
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
