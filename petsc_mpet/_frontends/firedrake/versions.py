"""What depends on Firedrake's release: its private names, and those that have changed."""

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

_OLDEST = 2025, 10


def has_function_space(pc: PETSc.PC) -> bool:
    return bool(pc.getDM()) and pc.getDM().getAttr("__fs_info__") is not None


def solver_context(pc: PETSc.PC) -> Any:
    return get_appctx(pc.getDM()) if pc.getDM() else None


def running_snes(pc: PETSc.PC) -> PETSc.SNES | None:
    """Return the SNES of the Firedrake solver that has this PC, if that solver is at work."""
    return next((solver.snes for solver, _ in _calls_of_the_owner(pc)), None)


def has_firedrakes_default(pc: PETSc.PC) -> bool:
    """Whether a Firedrake solver is being made, and has put in a `pc_type` as its user had none."""
    for solver, variables in _calls_of_the_owner(pc):
        # Only the wrapper round the constructor still has the parameters as they came.
        if "init" in variables and "kwargs" in variables and "pc_type" in solver.to_delete:
            given = variables["kwargs"].get("solver_parameters") or {}
            return "pc_type" not in flatten_parameters(given)
    return False


def is_made_by_solve(pc: PETSc.PC) -> bool:
    """Whether `firedrake.solve` is at work with the solver that has this PC."""
    solvers = [solver for solver, _ in _calls_of_the_owner(pc)][:1]
    return any(x.get("solver") is solver for x in python_callers("solving") for solver in solvers)


def _calls_of_the_owner(pc: PETSc.PC) -> Iterator[tuple[Any, Mapping[str, Any]]]:
    for variables in python_callers():
        solver: Any = variables.get("self")
        is_solver = isinstance(solver, fd.NonlinearVariationalSolver) and hasattr(solver, "snes")
        if is_solver and solver.snes.ksp.pc == pc:
            yield solver, variables


def matrix_free_context(matrix: PETSc.Mat) -> Any:
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if hasattr(context, "row_bcs") else None


def real_row(block: PETSc.Mat) -> NDArray:
    """Return this rank's entries of a nest's block in the row of a Real field."""
    return block.getPythonContext().dat.data_ro.ravel()


def compiler_parameters(pc: PETSc.PC) -> dict[str, Any] | None:
    solver, operator = solver_context(pc), matrix_free_context(pc.getOperators()[1])
    return operator.fc_params if operator else solver and solver.fcp


def variational_problem(pc: PETSc.PC) -> Any:
    solver = solver_context(pc)
    return solver and solver._problem


def form_cache(form: Any) -> dict[Any, Any]:
    """Return where Firedrake keeps a form's kernels, for as long as the form lives."""
    return form._cache


def geometric_dimension(mesh: Any) -> int:
    return _value(mesh.geometric_dimension)


def topological_dimension(mesh: Any) -> int:
    return _value(mesh.topological_dimension)


def _value(attribute: Any) -> int:
    # These were methods up to 2025.10.
    return attribute() if callable(attribute) else attribute


def check_release() -> None:
    try:
        release = importlib.metadata.version("firedrake")
    except importlib.metadata.PackageNotFoundError:
        return
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < _OLDEST:
        oldest = ".".join(map(str, _OLDEST))
        raise MPETError(f"MPETPC needs Firedrake {oldest} or later, and this is {release}.")
