"""Code that may break with a new release of Firedrake.

This module collects the uses of Firedrake's private attributes, of the local variables of its
functions, and of names that have changed between releases.
"""

import importlib.metadata
import re
from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
from firedrake.dmhooks import get_appctx
from numpy.typing import NDArray
from petsc4py import PETSc
from petsctools import flatten_parameters

from ..._petsc import python_callers
from ..._report import MPETError

_OLDEST_RELEASE = 2025, 10


def has_function_space(pc: PETSc.PC) -> bool:
    """Return whether Firedrake has attached a function space to the PC's DM."""
    return bool(pc.getDM()) and pc.getDM().getAttr("__fs_info__") is not None


def solver_context(pc: PETSc.PC) -> Any:
    """Return Firedrake's `_SNESContext` for this PC, which has the forms and `appctx`, or None."""
    return get_appctx(pc.getDM()) if pc.getDM() else None


def running_snes(pc: PETSc.PC) -> PETSc.SNES | None:
    """Return the SNES of the Firedrake solver that owns this PC, if that solver is running."""
    return next((solver.snes for solver, _ in _frames_of_owning_solver(pc)), None)


def has_firedrakes_default(pc: PETSc.PC) -> bool:
    """Return whether a Firedrake solver that is being constructed has set a default `pc_type`.

    Firedrake does that if the user's `solver_parameters` have no `pc_type`.
    """
    for solver, variables in _frames_of_owning_solver(pc):
        # Only the decorator around the constructor still has the parameters as the user gave them.
        if "init" in variables and "kwargs" in variables and "pc_type" in solver.to_delete:
            given = variables["kwargs"].get("solver_parameters") or {}
            return "pc_type" not in flatten_parameters(given)
    return False


def is_made_by_solve(pc: PETSc.PC) -> bool:
    """Return whether the solver that owns this PC belongs to a running `firedrake.solve`."""
    solvers = [solver for solver, _ in _frames_of_owning_solver(pc)][:1]
    return any(x.get("solver") is solver for x in python_callers("solving") for solver in solvers)


def _frames_of_owning_solver(pc: PETSc.PC) -> Iterator[tuple[Any, Mapping[str, Any]]]:
    """Yield the PC's solver and the local variables, for each of its methods on the call stack."""
    for variables in python_callers():
        solver: Any = variables.get("self")
        is_solver = isinstance(solver, fd.NonlinearVariationalSolver) and hasattr(solver, "snes")
        if is_solver and solver.snes.ksp.pc == pc:
            yield solver, variables


def matrix_free_context(matrix: PETSc.Mat) -> Any:
    """Return the Python context of a matrix-free Firedrake operator, or None for other matrices."""
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if hasattr(context, "row_bcs") else None


def real_row(block: PETSc.Mat) -> NDArray:
    """Return this rank's entries of a nest's block that lies in the row of a Real field."""
    return block.getPythonContext().dat.data_ro.ravel()


def compiler_parameters(pc: PETSc.PC) -> dict[str, Any] | None:
    """Return the `form_compiler_parameters` with which the PC's matrix is assembled, if any."""
    solver, operator = solver_context(pc), matrix_free_context(pc.getOperators()[1])
    return operator.fc_params if operator else solver and solver.fcp


def variational_problem(pc: PETSc.PC) -> Any:
    """Return the variational problem of the solver that owns this PC, or None."""
    solver = solver_context(pc)
    return solver and solver._problem


def form_cache(form: Any) -> dict[Any, Any]:
    """Return the dictionary in which Firedrake caches data for as long as the form lives."""
    return form._cache


def geometric_dimension(mesh: Any) -> int:
    return _value(mesh.geometric_dimension)


def topological_dimension(mesh: Any) -> int:
    return _value(mesh.topological_dimension)


def _value(attribute: Any) -> int:
    # Up to Firedrake 2025.10, a mesh's dimensions were methods and not attributes.
    return attribute() if callable(attribute) else attribute


def check_release() -> None:
    """Raise `MPETError` if the installed Firedrake is older than the oldest supported release."""
    try:
        release = importlib.metadata.version("firedrake")
    except importlib.metadata.PackageNotFoundError:
        return
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < _OLDEST_RELEASE:
        oldest = ".".join(map(str, _OLDEST_RELEASE))
        raise MPETError(f"MPETPC needs Firedrake {oldest} or later, and this is {release}.")
