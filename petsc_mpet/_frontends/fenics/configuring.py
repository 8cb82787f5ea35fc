"""One call that makes a library's solver use ours."""

from collections.abc import Mapping
from typing import Any, TypeVar

from petsc4py import PETSc

from ..._model import numbers, solver_parameters
from ..._options import read_options
from ..._petsc import (
    attach,
    check_installation,
    deactivate_dm,
    option_text,
    overriding,
    prefix_of,
    supplied,
    under,
)
from ..._report import MPETError
from .jacobian import jacobian
from .lifetime import defer_destruction
from .problem import FEniCSProblem
from .table import set_form
from .watching import RAISES, held_by, is_dolfinx_newton, ksp_of, watch

_Solver = TypeVar("_Solver")
_TYPES = "ksp_type", "ksp_python_type", "pc_type", "pc_python_type"
_ERROR_OPTION = "ksp_error_if_not_converged"
_KRYLOV = "Write PETScKrylovSolver() in its place, and configure that."
_NEWTON = "Configure the Newton solver that solves it: petsc_mpet.configure(solver, F, w)."
_SOLVE = "Write petsc_mpet.solve(a == L, w, bcs), or petsc_mpet.solve(F == 0, w, bcs)."
# Solvers and problems that give no access to a KSP, and what to write instead.
_INSTEAD = {
    "LUSolver": "Write PETScLUSolver in its place, and configure that.",
    "KrylovSolver": _KRYLOV,
    "LinearSolver": _KRYLOV,
    "NewtonSolver": "Write NewtonSolver(comm, petsc_mpet.configure(PETScKrylovSolver(), J), "
    "PETScFactory.instance()), or petsc_mpet.solve(F == 0, w, bcs).",
    "LinearVariationalSolver": _SOLVE,
    "NonlinearVariationalSolver": _SOLVE,
    "NonlinearProblem": _NEWTON,
    "NewtonSolverNonlinearProblem": _NEWTON,
}


def configure(solver: _Solver, a: Any, w: Any = None, **keywords: Any) -> _Solver:
    """Make a solver of legacy FEniCS or DOLFINx, or a KSP or a SNES, use MPETKSP and MPETPC.

    Options under the solver's prefix still apply, except for the types of its KSP and PC. A failed
    linear solve then raises, unless `ksp_error_if_not_converged` is set to false. Within a
    nonlinear solver it does not, as that solver reports the failure in its own way.

    Parameters
    ----------
    solver
        For example a `LinearProblem`, `NonlinearProblem`, `NewtonSolver` or `PETScKrylovSolver`.
    a
        The UFL form of the solver's matrix, as for `set_form`. If `w` is given, the residual
        instead: a form, a list of forms, or a form on a `MixedFunctionSpace`.
    w
        The unknown of a nonlinear problem, a Function or a list of them. The Jacobian is then the
        residual's derivative with respect to `w`.
    **keywords
        Those of `solver_parameters`.

    Returns
    -------
    The same solver.

    Examples
    --------
    ::

        w = petsc_mpet.configure(LinearProblem(a, L, ...), a).solve()
        petsc_mpet.configure(NonlinearProblem(F, w, ...), F, w).solve()
    """
    return configure_with(solver, a if w is None else jacobian(a, w), solver_parameters(**keywords))


def configure_with(solver: _Solver, a: Any, options: Mapping[str, Any]) -> _Solver:
    if (held := held_by(solver)) is None:
        raise _unreachable(solver)
    check_installation(ksp := ksp_of(held))
    prefix, texts = prefix_of(ksp), as_texts(options)
    set_form(ksp.pc, a)
    defer_destruction(held)  # Destroying a SNES would reset the PC, although that is deferred.
    with supplied(prefix, texts), overriding(prefix, {name: texts[name] for name in _TYPES}):
        # What the form alone decides is refused here, before the solver is changed.
        FEniCSProblem(ksp.pc, read_options(prefix, {}).settings)
        ksp.setFromOptions()
        is_chosen = _ERROR_OPTION in under(prefix) or ksp.getErrorIfNotConverged()
    if not is_chosen and not _has_a_caller_that_reports(solver, held):
        ksp.setErrorIfNotConverged(True)
        attach(ksp, RAISES, True)
    if isinstance(held, PETSc.SNES):
        _move_away_from_types(ksp)
        ksp.setDM(held.getDM())  # Where `vinewtonrsls` notes which rows it has kept.
        deactivate_dm(ksp)
    watch(solver)
    return solver


def _has_a_caller_that_reports(solver: Any, held: PETSc.KSP | PETSc.SNES) -> bool:
    """Whether a failed linear solve is for Newton's method or legacy FEniCS to report."""
    # PETSc indents the output of a KSP that belongs to a SNES or to another solver's PC.
    is_inner = isinstance(held, PETSc.SNES) or held.getTabLevel() > 0
    is_legacy = any(kind.__module__.startswith("dolfin.") for kind in type(solver).__mro__)
    return is_inner or is_legacy or is_dolfinx_newton(solver)


def _move_away_from_types(ksp: PETSc.KSP) -> None:
    """Give the KSP a prefix of its own, with all but the types, if the old prefix has any.

    Legacy FEniCS reads the options again at every solve, and `vinewtonrsls` whenever the active
    set changes.
    """
    prefix = prefix_of(ksp)
    options = {name: x for name, x in under(prefix).items() if name.startswith(("ksp_", "pc_"))}
    if options.keys() & _TYPES:
        ksp.setOptionsPrefix(moved := f"{prefix}configured_")
        for name in options.keys() - _TYPES:
            PETSc.Options(moved)[name] = option_text(prefix + name)


def _unreachable(solver: Any) -> MPETError:
    kinds = [kind.__name__ for kind in type(solver).__mro__]
    otherwise = "Give it the solver of your problem, or a petsc4py KSP or SNES."
    instead = next((_INSTEAD[kind] for kind in kinds if kind in _INSTEAD), otherwise)
    return MPETError(f"configure: a {kinds[0]} has no KSP that can be reached. {instead}")


def as_texts(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return options as PETSc's database can hold them, with Constants and lists as numbers."""
    return {name: _text(name, value) for name, value in options.items()}


def _text(name: str, value: Any) -> Any:
    if value is None or isinstance(value, str | int):
        return value
    return ",".join(map(repr, numbers(value, name).tolist()))
