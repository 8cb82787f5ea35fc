"""Hooks around the `solve` method of a library's solver.

Neither library tells its KSP about Newton's method, legacy FEniCS replaces our exceptions by one
that has only PETSc's error code, and DOLFINx's `LinearProblem` ignores a failed solve. So `watch`
wraps `solve`. It does so in the solver's class, because the libraries' compiled objects take no
attributes. Solvers of that class that have not been configured behave as before.
"""

import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial, wraps
from itertools import count
from typing import Any

from petsc4py import PETSc

from ..._petsc import attach, attached, from_handle, mpi, read, reason_of
from ..._report import MPETError
from ..._system import Newton, State
from .lifetime import release_unused
from .table import table_of

RAISES = "raises"
"""Attached to a KSP whose `ksp_error_if_not_converged` was set by `configure`, not by the user."""
_STATE = "state"
StateOf = Callable[[PETSc.KSP], State | None]


def state_at(ksp: PETSc.KSP) -> State | None:
    provider = attached(ksp.pc, _STATE)
    return provider and provider(ksp)


@contextmanager
def providing(pc: PETSc.PC, provider: StateOf) -> Iterator[None]:
    """Give the PC a provider of Newton's states for one solve only, as it refers to the solver."""
    earlier = attached(pc, _STATE)
    attach(pc, _STATE, provider)
    try:
        yield
    finally:
        attach(pc, _STATE, earlier)


@contextmanager
def _unwrapping_errors() -> Iterator[None]:
    """Raise an MPETError itself, in place of the error in which PETSc or FEniCS has wrapped it."""
    try:
        yield
    except (RuntimeError, SystemError) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, MPETError):
            cause = cause.__cause__
        if cause is None:
            raise
        raise cause from None


@contextmanager
def _raising_on_failure(ksp: PETSc.KSP) -> Iterator[None]:
    """Raise MPETError after a failed solve, in place of `ksp_error_if_not_converged`.

    PETSc's own error gives no advice, and once it has been raised PETSc no longer raises for any
    KSP that reaches `ksp_max_it`.
    """
    ksp.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        ksp.setErrorIfNotConverged(True)
    _check_convergence(ksp)


def check_configured_solve(ksp: PETSc.KSP) -> None:
    """Raise if a KSP that `configure` has told to raise has reached `ksp_max_it`.

    PETSc does that itself only until the first error within any solve of the process.
    """
    is_cut_short = ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    if is_cut_short and attached(ksp, RAISES) and ksp.getErrorIfNotConverged():
        _check_convergence(ksp)


def _check_convergence(ksp: PETSc.KSP) -> None:
    if ksp.reason < 0:
        raise MPETError(
            f"The linear solve has not converged: {reason_of(ksp)} after {ksp.its} iterations. "
            "petsc_mpet.summary(solver) gives the likely cause. To go on after a failed solve, "
            "call configure with ksp_error_if_not_converged=False."
        )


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


def is_dolfinx_newton(solver: Any) -> bool:
    """Whether this is DOLFINx's own `NewtonSolver`, which does not use a SNES."""
    return hasattr(solver, "convergence_criterion")


def watch(solver: Any) -> None:
    if isinstance(held := held_by(solver), PETSc.SNES):
        attach(held, "link", link := _Link(held.handle))
        attach(held.ksp.pc, _STATE, partial(_snes_state, weakref.ref(link)))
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
        with _unwrapping_errors(), ExitStack() as hooks:
            held = held_by(self)
            if held and table_of((ksp := ksp_of(held)).pc) is not None:
                release_unused(mpi(ksp))
                if is_dolfinx_newton(self):
                    if states := _dolfinx_newton(self, [*arguments, *keywords.values()]):
                        hooks.enter_context(providing(ksp.pc, states))
                elif attached(ksp, RAISES) and ksp.getErrorIfNotConverged():
                    hooks.enter_context(_raising_on_failure(ksp))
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
