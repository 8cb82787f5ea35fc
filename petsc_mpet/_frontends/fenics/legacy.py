"""The calls to legacy FEniCS (`dolfin`). `Library` in `library.py` documents each function."""

from collections.abc import Callable, Iterator
from typing import Any

import dolfin
import numpy as np
from ffc.fiatinterface import create_element
from numpy.typing import NDArray
from petsc4py import PETSc

from .library import Field


def fields(space: Any) -> list[Field]:
    dofmap, mesh = space.dofmap(), space.mesh()
    by_cell = np.array([dofmap.cell_dofs(cell) for cell in range(mesh.num_cells())], dtype=int)
    by_cell = by_cell.reshape(mesh.num_cells(), space.element().space_dimension())
    rest, found = dofmap.tabulate_local_to_global_dofs().astype(int)[by_cell], []
    for element in _unmixed(space.ufl_element()):
        # A cell lists its unknowns field by field, and within each field component by component.
        parts = element.sub_elements() or [element]
        own, rest = np.hsplit(rest, [len(parts) * create_element(parts[0]).space_dimension()])
        found.append(Field(mesh, parts[0], element.value_shape(), np.hsplit(own, len(parts))))
    return found


def _unmixed(element: Any) -> Iterator[Any]:
    """Yield the element of each field, flattening nested mixed elements."""
    if element.family() != "Mixed":
        yield element
        return
    for part in element.sub_elements():
        yield from _unmixed(part)


def owned(space: Any) -> int:
    first, last = space.dofmap().ownership_range()
    return last - first


def make_space(mesh: Any, element: Any) -> Any:
    return dolfin.FunctionSpace(mesh, *element if isinstance(element, tuple) else [element])


def basis(element: Any, points: NDArray) -> NDArray:
    (values,) = create_element(element).tabulate(0, points).values()
    return values.T.reshape(-1, len(values))


def dimensions(mesh: Any) -> tuple[int, int]:
    return mesh.topology().dim(), mesh.geometry().dim()


def cell_integrals(
    mesh: Any, count: int, form_for: Callable[[Any, object], Any]
) -> Callable[[], NDArray]:
    space = dolfin.VectorFunctionSpace(mesh, "DG", 0, dim=count)
    degree = dolfin.parameters["form_compiler"]["quadrature_degree"]
    form, rows = dolfin.Form(form_for(dolfin.TestFunction(space), degree)), _cell_rows(space)
    return lambda: dolfin.assemble(form).get_local()[rows]


def weighted_matrix(
    space: Any, columns: Any, form_for: Callable[[Any, Any, Any], Any]
) -> Callable[[NDArray | float], PETSc.Mat]:
    weight = dolfin.Function(make_space(space.mesh(), ("DG", 0)))
    rows = _cell_rows(weight.function_space())[:, 0]
    form = dolfin.Form(form_for(dolfin.TestFunction(space), dolfin.TrialFunction(columns), weight))

    def assemble(weights: NDArray | float) -> PETSc.Mat:
        values = np.empty(len(rows))
        values[rows] = weights
        weight.vector().set_local(values)
        weight.vector().apply("insert")
        return dolfin.assemble(form, tensor=dolfin.PETScMatrix(space.mesh().mpi_comm())).mat()

    return assemble


def _cell_rows(constants: Any) -> NDArray:
    """Return the local unknowns of each owned cell, in a space of piecewise constants."""
    (field,), first = fields(constants), constants.dofmap().ownership_range()[0]
    topology = constants.mesh().topology()
    return np.hstack(field.by_cell)[: topology.ghost_offset(topology.dim())] - first
