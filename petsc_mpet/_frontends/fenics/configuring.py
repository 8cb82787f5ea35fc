"""One call that makes a library's solver use ours."""

from collections.abc import Mapping
from typing import Any, TypeVar

from petsc4py import PETSc

from ..._model import numbers, solver_parameters
from ..._options import read_options
from ..._petsc import (
    check_installation,
    deactivate_dm,
    option_text,
    overriding,
    prefix_of,
    supplied,
    under,
)
from ..._report import MPETError
from .problem import FEniCSProblem
from .table import set_form
from .watching import held_by, ksp_of, watch

_Solver = TypeVar("_Solver")
_TYPES = "ksp_type", "ksp_python_type", "pc_type", "pc_python_type"
_KRYLOV = "Write PETScKrylovSolver() in its place, and configure that."
_SOLVE = "Write petsc_mpet.solve(a == L, w, bcs), or petsc_mpet.solve(F == 0, w, bcs)."
# Legacy FEniCS's solvers that give no way to their KSP.
_INSTEAD = {
    "LUSolver": "Write PETScLUSolver in its place, and configure that.",
    "KrylovSolver": _KRYLOV,
    "LinearSolver": _KRYLOV,
    "NewtonSolver": "Write NewtonSolver(comm, petsc_mpet.configure(PETScKrylovSolver(), J), "
    "PETScFactory.instance()), or petsc_mpet.solve(F == 0, w, bcs).",
    "LinearVariationalSolver": _SOLVE,
    "NonlinearVariationalSolver": _SOLVE,
}


def configure(solver: _Solver, a: Any, **keywords: Any) -> _Solver:
    """Make a solver of legacy FEniCS or DOLFINx, or a KSP or a SNES, use ours; and return it.

    `a` is as for `set_form`, and the keywords are those of `solver_parameters`. Options under the
    solver's prefix still apply, except that its KSP and PC types become ours.
    """
    return configure_with(solver, a, solver_parameters(**keywords))


def configure_with(solver: _Solver, a: Any, options: Mapping[str, Any]) -> _Solver:
    if (held := held_by(solver)) is None:
        raise _unreachable(solver)
    check_installation(ksp := ksp_of(held))
    prefix, texts = prefix_of(ksp), {name: _text(name, x) for name, x in options.items()}
    set_form(ksp.pc, a)
    with supplied(prefix, texts), overriding(prefix, {name: texts[name] for name in _TYPES}):
        # What the form alone decides is refused here, before the solver is changed.
        FEniCSProblem(ksp.pc, read_options(prefix, {}).settings)
        ksp.setFromOptions()
    if isinstance(held, PETSc.SNES):
        _move_away_from_types(ksp)
        ksp.setDM(held.getDM())  # Where `vinewtonrsls` notes which rows it has kept.
        deactivate_dm(ksp)
    watch(solver)
    return solver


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


def _text(name: str, value: Any) -> Any:
    """PETSc's database holds text, so a parameter's Constants and lists become numbers."""
    if value is None or isinstance(value, str | int):
        return value
    return ",".join(map(repr, numbers(value, name).tolist()))
