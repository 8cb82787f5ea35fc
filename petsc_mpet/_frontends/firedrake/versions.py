"""What depends on Firedrake's release: its private names, and those that have changed."""

import importlib.metadata
import re
import traceback
from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake.dmhooks import get_appctx
from petsc4py import PETSc

from ..._report import MPETError

_OLDEST = 2025, 10


def has_function_space(pc: PETSc.PC) -> bool:
    return bool(pc.getDM()) and pc.getDM().getAttr("__fs_info__") is not None


def solver_context(pc: PETSc.PC) -> Any:
    return get_appctx(pc.getDM()) if pc.getDM() else None


def running_snes(context: Any) -> PETSc.SNES | None:
    """Return the SNES of the solver with this context, to which only Python's stack leads."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name == "solve":
            solver = frame.f_locals.get("self")
            if isinstance(solver, fd.NonlinearVariationalSolver) and solver._ctx is context:
                return solver.snes
    return None


def matrix_free_context(matrix: PETSc.Mat) -> Any:
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if hasattr(context, "row_bcs") else None


def current_state(solver: Any) -> fd.Function:
    """Return where a solver context last evaluated its residual or Jacobian."""
    return solver._x


def affine_function(solver: Any) -> Callable[[], fd.Cofunction] | None:
    """Return a context's residual at its current state, if that is Ax − b and nothing more."""
    if not (solver._problem.is_linear and solver.pre_apply_bcs):
        return None
    if solver._pre_function_callback or solver._post_function_callback:
        return None

    def evaluate() -> fd.Cofunction:
        # The solver's own residual is the KSP's right-hand side, and is locked.
        result = fd.Cofunction(solver._F.function_space())
        solver._assemble_residual(tensor=result, current_state=solver._x)
        return result

    return evaluate


def compiler_parameters(pc: PETSc.PC) -> dict[str, Any] | None:
    solver, operator = solver_context(pc), matrix_free_context(pc.getOperators()[1])
    return operator.fc_params if operator else solver and solver.fcp


def boundary_conditions(pc: PETSc.PC, operator: int) -> Any:
    solver = solver_context(pc)
    return solver and (solver.bcs_Jp if operator else solver.bcs_J)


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
