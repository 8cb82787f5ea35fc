"""What depends on Firedrake's release: its private names, and those that have changed."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
from firedrake.dmhooks import get_appctx
from petsc4py import PETSc


def has_function_space(pc: PETSc.PC) -> bool:
    return bool(pc.getDM()) and pc.getDM().getAttr("__fs_info__") is not None


def solver_context(pc: PETSc.PC) -> Any:
    return get_appctx(pc.getDM()) if pc.getDM() else None


def matrix_free_context(matrix: PETSc.Mat) -> Any:
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if hasattr(context, "row_bcs") else None


def affine_function(solver: Any) -> Callable[[PETSc.Vec, PETSc.Vec], None] | None:
    """Return the function of a solver context's SNES, if that is Ax − b and nothing more."""
    if not (solver and solver._problem.is_linear and solver.pre_apply_bcs):
        return None
    if solver._pre_function_callback or solver._post_function_callback:
        return None

    def evaluate(state: PETSc.Vec, residual: PETSc.Vec) -> None:
        with solver._x.dat.vec_wo as x:
            state.copy(x)
        # The solver's own residual is the KSP's right-hand side, and is locked.
        result = fd.Cofunction(solver._F.function_space())
        solver._assemble_residual(tensor=result, current_state=solver._x)
        with result.dat.vec_ro as values:
            values.copy(residual)

    return evaluate
