"""The calls to DOLFINx, from release 0.5 on. `Library` in `library.py` documents each function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from numpy.typing import NDArray
from petsc4py import PETSc

from .library import Field


def fields(space: Any) -> list[Field]:
    nodes, width = space.dofmap.index_map, space.dofmap.index_map_bs
    numbers = nodes.local_to_global(np.arange(nodes.size_local + nodes.num_ghosts, dtype=np.int32))
    return _fields(space, (width * np.array(numbers, int)[:, None] + np.arange(width)).ravel())


def _fields(space: Any, numbers: NDArray) -> list[Field]:
    """Return the fields of a space or subspace. `numbers` maps local unknowns to global ones."""
    element, parts = space.ufl_element(), [space.sub(i) for i in range(space.num_sub_spaces)]
    if "MixedElement" in type(element).__name__:
        return [field for part in parts for field in _fields(part, numbers)]
    parts = parts or [space]
    by_cell = [numbers[_by_cell(part)] for part in parts]
    return [Field(space.mesh, parts[0].ufl_element(), ufl.TestFunction(space).ufl_shape, by_cell)]


def _by_cell(space: Any) -> NDArray:
    """Return the local numbers of each cell's nodes."""
    table = space.dofmap.list
    # Up to DOLFINx 0.6, `dofmap.list` is an adjacency list and not an array.
    return getattr(table, "array", table).reshape(-1, space.dofmap.dof_layout.num_dofs)


def owned(space: Any) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def make_space(mesh: Any, element: Any) -> Any:
    return getattr(fem, "functionspace", fem.FunctionSpace)(mesh, element)


def basis(element: Any, points: NDArray) -> NDArray:
    if not hasattr(element, "tabulate"):  # Up to DOLFINx 0.6, this is a plain UFL element.
        from ffcx.element_interface import create_element

        element = create_element(element)
    values = element.tabulate(0, points)[0]
    return values.reshape(-1, element.dim)


def dimensions(mesh: Any) -> tuple[int, int]:
    return mesh.topology.dim, mesh.geometry.dim


def cell_integrals(
    mesh: Any, count: int, form_for: Callable[[Any, object], Any]
) -> Callable[[], NDArray]:
    if hasattr(fem, "functionspace"):
        space = make_space(mesh, ("DG", 0, (count,)))
    else:
        space = fem.VectorFunctionSpace(mesh, ("DG", 0), count)
    form, rows = fem.form(form_for(ufl.TestFunction(space), None)), _cell_rows(space)
    return lambda: fem.assemble_vector(form).array.reshape(-1, count)[rows]


def weighted_matrix(
    space: Any, columns: Any, form_for: Callable[[Any, Any, Any], Any]
) -> Callable[[NDArray | float], PETSc.Mat]:
    weight = fem.Function(make_space(space.mesh, ("DG", 0)))
    rows = _cell_rows(weight.function_space)
    form = fem.form(form_for(ufl.TestFunction(space), ufl.TrialFunction(columns), weight))

    def assemble(weights: NDArray | float) -> PETSc.Mat:
        weight.x.array[rows] = weights
        matrix = assemble_matrix(form)
        matrix.assemble()
        return matrix

    return assemble


def _cell_rows(constants: Any) -> NDArray:
    """Return the local node of each owned cell, in a space of piecewise constants."""
    return _by_cell(constants)[: constants.dofmap.index_map.size_local, 0]
