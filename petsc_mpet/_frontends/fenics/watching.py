"""Being present while a library's solver runs.

Neither library tells its KSP of Newton's method, and legacy FEniCS replaces our exceptions by one
that has only PETSc's error code. So we wrap the `solve` of the solver's class, as the libraries'
objects take no attributes. It does nothing more for a solver that is not ours.
"""

import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache, partial, wraps
from itertools import count
from typing import Any

from petsc4py import PETSc

from ..._petsc import Caller, caller_of_ksp, read
from ..._report import MPETError
from ..._system import Newton, State

_ATTRIBUTE = "petsc_mpet_state"
StateOf = Callable[[], State | None]


def state_at(pc: PETSc.PC) -> State | None:
    provider = pc.getAttr(_ATTRIBUTE)
    return provider and provider()


@contextmanager
def providing(pc: PETSc.PC, provider: StateOf | None) -> Iterator[None]:
    """The PC holds it for so long only, or the solver would keep itself alive."""
    pc.setAttr(_ATTRIBUTE, provider)
    try:
        yield
    finally:
        pc.setAttr(_ATTRIBUTE, None)


@contextmanager
def raising_ours() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, SystemError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, MPETError):
            cause = cause.__cause__
        if cause is None:
            raise
        raise cause from None


def held_by(solver: Any) -> PETSc.KSP | PETSc.SNES | None:
    if isinstance(solver, PETSc.KSP | PETSc.SNES):
        return solver
    for name in "solver", "krylov_solver", "snes", "ksp":
        found = getattr(solver, name, None)
        if callable(found) and not isinstance(found, PETSc.Object):
            found = found()
        if isinstance(found, PETSc.KSP | PETSc.SNES):
            return found
    return None


def ksp_of(held: PETSc.KSP | PETSc.SNES) -> PETSc.KSP:
    return held.ksp if isinstance(held, PETSc.SNES) else held


def watch(solver: Any) -> None:
    if isinstance(solver, PETSc.SNES):
        alive = weakref.ref(solver)
        solver.ksp.pc.setAttr(_ATTRIBUTE, lambda: _snes_state(alive()))
    elif hasattr(solver, "solve") and not isinstance(solver, PETSc.KSP):
        _wrap_solve(next(kind for kind in type(solver).__mro__ if "solve" in vars(kind)))
        if legacy := sys.modules.get("dolfin"):
            _wrap_solve(legacy.NewtonSolver)  # It calls a linear solver from C++.


@cache
def _wrap_solve(kind: Any) -> None:
    plain = kind.solve

    @wraps(plain)
    def solve(self: Any, *arguments: Any, **keywords: Any) -> Any:
        held = held_by(self)
        provider: Callable[[], State | None] | None = None
        if isinstance(held, PETSc.SNES):
            provider = partial(_snes_state, held)
        elif hasattr(self, "convergence_criterion"):
            provider = _dolfinx_newton(self, *arguments, *keywords.values())
        with raising_ours(), providing(ksp_of(held).pc, provider) if provider else nullcontext():
            return plain(self, *arguments, **keywords)

    kind.solve = solve


def _snes_state(snes: PETSc.SNES | None) -> State | None:
    if snes is None or caller_of_ksp() is not Caller.SNES:
        return None
    return State.of(snes, read(snes.getSolution()).copy())


def newton_states(values: Callable[[], Any], rtol: float, atol: float, criterion: str) -> StateOf:
    """Return the states of one solve by a library's own Newton's method, one at each call."""
    steps = count()
    tolerances = {"increment": rtol} if criterion == "incremental" else {"rtol": rtol, "atol": atol}
    return lambda: State(values().copy(), Newton(next(steps), **tolerances))


def _dolfinx_newton(solver: Any, function: Any) -> StateOf:
    owned = function.function_space.dofmap
    size = owned.index_map.size_local * owned.index_map_bs
    return newton_states(
        lambda: function.x.array[:size], solver.rtol, solver.atol, solver.convergence_criterion
    )
