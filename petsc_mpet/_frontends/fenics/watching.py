"""Being present while a library's solver runs.

Neither library tells its KSP of Newton's method, and legacy FEniCS replaces our exceptions by one
that has only PETSc's error code. So we wrap the `solve` of the solver's class, as the libraries'
objects take no attributes. It does nothing more for a solver that is not ours.
"""

import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, partial, wraps
from itertools import count
from typing import Any

from petsc4py import PETSc

from ..._petsc import from_handle, read
from ..._report import MPETError
from ..._system import Newton, State
from .table import table_of

_ATTRIBUTE = "petsc_mpet_state"
StateOf = Callable[[PETSc.KSP], State | None]


def state_at(ksp: PETSc.KSP) -> State | None:
    provider = ksp.pc.getAttr(_ATTRIBUTE)
    return provider and provider(ksp)


@contextmanager
def providing(pc: PETSc.PC, provider: StateOf) -> Iterator[None]:
    """The PC holds it for so long only, or the solver would keep itself alive."""
    earlier = pc.getAttr(_ATTRIBUTE)
    pc.setAttr(_ATTRIBUTE, provider)
    try:
        yield
    finally:
        pc.setAttr(_ATTRIBUTE, earlier)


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
    if isinstance(held := held_by(solver), PETSc.SNES):
        held.setAttr(_ATTRIBUTE, link := _Link(held.handle))
        held.ksp.pc.setAttr(_ATTRIBUTE, partial(_snes_state, weakref.ref(link)))
    if hasattr(solver, "solve") and not isinstance(solver, PETSc.Object):
        _wrap_solve(next(kind for kind in type(solver).__mro__ if "solve" in vars(kind)))
        if legacy := sys.modules.get("dolfin"):
            _wrap_solve(legacy.NewtonSolver)  # It calls a linear solver from C++.


@dataclass
class _Link:
    """Lives as long as a SNES does, which its Python object need not, as from `ts.getSNES()`."""

    handle: int


def _snes_state(alive: Callable[[], _Link | None], ksp: PETSc.KSP) -> State | None:
    if (link := alive()) is None:
        return None
    snes = from_handle(link.handle)
    state = State.of(snes, ksp)
    PETSc.Object.destroy(snes)  # Only our reference.
    return state


@cache
def _wrap_solve(kind: Any) -> None:
    plain = kind.solve

    @wraps(plain)
    def solve(self: Any, *arguments: Any, **keywords: Any) -> Any:
        held = held_by(self) if hasattr(self, "convergence_criterion") else None
        is_ours = isinstance(held, PETSc.KSP) and table_of(held.pc) is not None
        states = _dolfinx_newton(self, [*arguments, *keywords.values()]) if is_ours else None
        with raising_ours(), providing(ksp_of(held).pc, states) if states else nullcontext():
            return plain(self, *arguments, **keywords)

    kind.solve = solve


def newton_states(values: Callable[[], Any], rtol: float, atol: float, criterion: str) -> StateOf:
    """Return the states of one solve by a library's own Newton's method, one at each call."""
    steps = count()
    tolerances = {"increment": rtol} if criterion == "incremental" else {"rtol": rtol, "atol": atol}
    return lambda ksp: State(values().copy(), Newton(next(steps), **tolerances))


def _dolfinx_newton(solver: Any, arguments: list[Any]) -> StateOf | None:
    """Return the states, if `solve` is given a Function or a Vec. Else each step is the result."""
    tests = solver.rtol, solver.atol, solver.convergence_criterion
    match arguments:
        case [PETSc.Vec() as vector]:
            return newton_states(partial(read, vector), *tests)
        case [function] if hasattr(function, "function_space"):
            owned = function.function_space.dofmap
            size = owned.index_map.size_local * owned.index_map_bs
            return newton_states(lambda: function.x.array[:size], *tests)
    return None
