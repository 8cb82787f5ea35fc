"""Legacy FEniCS's `solve`, with our solver."""

from collections.abc import Mapping
from typing import Any

from ..._report import MPETError
from .table import package_of


def solve(
    equation: Any,
    w: Any,
    bcs: Any = None,
    J: Any = None,
    *method: str,
    form: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    form_compiler_parameters: Mapping[str, Any] | None = None,
    **others: Any,
) -> int | None:
    """Solve `a == L` or `F == 0` for the Function w, as legacy FEniCS's `solve` does.

    `solve(A, x, b, form=a)` solves an assembled system, and returns the iterations. A choice of
    linear solver is ignored. `solver_parameters` may also have PETSc's options and ours.

    The solver is kept with w or x, so that the next call starts from its set-up and its history.
    On several ranks it is freed by the first call after all ranks have freed w or x.
    """
    if others:
        raise MPETError(f"solve: the argument {next(iter(others))} is not served.")
    if not any(kind.__module__.startswith("dolfin.") for kind in type(w).__mro__):
        raise MPETError(
            f"solve is for legacy FEniCS, and this solution is from {package_of(w)}. In DOLFINx "
            "use petsc_mpet.configure, and in Firedrake solver_parameters()."
        )
    from . import legacy_solve

    parameters = _as_dict(solver_parameters or {})
    if hasattr(equation, "lhs"):
        compiler = _as_dict(form_compiler_parameters or {})
        legacy_solve.solve_equation(equation, w, bcs, J, parameters, compiler)
        return None
    if form is None:
        raise MPETError("solve(A, x, b) needs the form that A was assembled from, as form=a.")
    return legacy_solve.solve_system(equation, w, bcs, form, parameters)


def _as_dict(parameters: Any) -> dict[str, Any]:
    """Return a dictionary, or dolfin's `Parameters`, as nested dictionaries."""
    entries = {name: parameters[name] for name in parameters.keys()}  # noqa: SIM118
    return {
        name: _as_dict(x) if hasattr(x, "keys") else x
        for name, x in entries.items()
        if x is not None or name.startswith(("ksp_", "pc_", "mpet_"))
    }
