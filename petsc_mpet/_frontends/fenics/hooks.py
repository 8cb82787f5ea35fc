"""Hooks around the `solve` method of a solver of legacy FEniCS or DOLFINx.

The hooks make up for three things. Neither library tells its KSP about the state of Newton's
method, which the convergence test uses. Legacy FEniCS replaces an `MPETError` by an exception that
has only PETSc's error code. And DOLFINx's `LinearProblem` ignores a failed solve.

So `install_hooks` wraps `solve`. It wraps the method in the solver's class, because the libraries'
compiled objects accept no new attributes. Solvers of that class that have not been configured
behave as before.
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

RAISES_BY_DEFAULT = "raises"
"""Attached to a KSP whose `ksp_error_if_not_converged` was set by `configure`, not by the user."""
_STATE = "state"
StateProvider = Callable[[PETSc.KSP], State | None]
"""A state provider: returns the state of the nonlinear solver that is calling a KSP."""


def state_at(ksp: PETSc.KSP) -> State | None:
    """Return the state of the nonlinear solver that is calling this KSP, or None if none is."""
    provider = attached(ksp.pc, _STATE)
    return provider and provider(ksp)


@contextmanager
def providing_state(pc: PETSc.PC, provider: StateProvider) -> Iterator[None]:
    """Give the PC a state provider within the `with` block.

    The provider refers to the solver, so leaving it on the PC would keep the solver alive.
    """
    earlier = attached(pc, _STATE)
    attach(pc, _STATE, provider)
    try:
        yield
    finally:
        attach(pc, _STATE, earlier)


@contextmanager
def _unwrapping_errors() -> Iterator[None]:
    """If PETSc or FEniCS has wrapped an `MPETError` in another exception, raise the original."""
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
    """Raise `MPETError` after a failed solve, in place of PETSc's `ksp_error_if_not_converged`.

    PETSc's own error gives no advice. Also, once that error has been raised, PETSc no longer raises
    it for any KSP that reaches `ksp_max_it`.
    """
    ksp.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        ksp.setErrorIfNotConverged(True)
    _check_convergence(ksp)


def check_configured_solve(ksp: PETSc.KSP) -> None:
    """Raise `MPETError` if a KSP has reached `ksp_max_it`, and `configure` has told it to raise.

    PETSc raises in that case only until the first error within any solve of the process.
    """
    is_cut_short = ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    if is_cut_short and attached(ksp, RAISES_BY_DEFAULT) and ksp.getErrorIfNotConverged():
        _check_convergence(ksp)


def _check_convergence(ksp: PETSc.KSP) -> None:
    if ksp.reason < 0:
        raise MPETError(
            f"The linear solve has not converged: {reason_of(ksp)} after {ksp.its} iterations. "
            "petsc_mpet.summary(solver) gives the likely cause. To go on after a failed solve, "
            "call configure with ksp_error_if_not_converged=False."
        )


def petsc_solver_of(solver: Any) -> PETSc.KSP | PETSc.SNES | None:
    """Return the KSP or SNES within a library's solver, or None if the solver exposes neither.

    A KSP or SNES is returned itself.
    """
    if isinstance(solver, PETSc.KSP | PETSc.SNES):
        return solver
    for name in "solver", "krylov_solver", "snes", "ksp":
        found = getattr(solver, name, None)
        if callable(found) and not isinstance(found, PETSc.Object):
            found = found()
        if isinstance(found, PETSc.KSP | PETSc.SNES):
            return found
    return None


def ksp_of(petsc_solver: PETSc.KSP | PETSc.SNES) -> PETSc.KSP:
    return petsc_solver.ksp if isinstance(petsc_solver, PETSc.SNES) else petsc_solver


def is_dolfinx_newton(solver: Any) -> bool:
    """Return whether this is DOLFINx's own `NewtonSolver`, which does not use a SNES."""
    return hasattr(solver, "convergence_criterion")


def install_hooks(solver: Any) -> None:
    """Let the PC read the state of the solver's SNES, if any, and wrap the solver's `solve`."""
    if isinstance(petsc_solver := petsc_solver_of(solver), PETSc.SNES):
        attach(petsc_solver, "link", link := _SNESHandle(petsc_solver.handle))
        attach(petsc_solver.ksp.pc, _STATE, partial(_snes_state, weakref.ref(link)))
    if hasattr(solver, "solve") and not isinstance(solver, PETSc.Object):
        _wrap_solve(next(kind for kind in type(solver).__mro__ if "solve" in vars(kind)))
        if legacy := sys.modules.get("dolfin"):
            # `NewtonSolver` calls its linear solver from C++, which bypasses the wrapper above.
            _wrap_solve(legacy.NewtonSolver)


@dataclass
class _SNESHandle:
    """The C handle of a SNES. It is attached to that SNES, and so lives exactly as long.

    A weak reference to it tells whether the handle is still valid. The petsc4py object cannot tell
    that, because it may be a temporary, such as the result of `ts.getSNES()`.
    """

    handle: int


def _snes_state(alive: Callable[[], _SNESHandle | None], ksp: PETSc.KSP) -> State | None:
    if (link := alive()) is None:
        return None
    snes = from_handle(link.handle)
    state = State.of(snes, ksp)
    PETSc.Object.destroy(snes)  # This drops only the reference from `from_handle`.
    return state


@cache
def _wrap_solve(kind: Any) -> None:
    """Replace the `solve` method of the class `kind` by one with the hooks, once for each class."""
    original_solve = kind.solve

    @wraps(original_solve)
    def solve(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with _unwrapping_errors(), ExitStack() as hooks:
            petsc_solver = petsc_solver_of(self)
            if petsc_solver and table_of((ksp := ksp_of(petsc_solver)).pc) is not None:
                release_unused(mpi(ksp))
                if is_dolfinx_newton(self):
                    if states := _dolfinx_newton_states(self, [*arguments, *keywords.values()]):
                        hooks.enter_context(providing_state(ksp.pc, states))
                elif attached(ksp, RAISES_BY_DEFAULT) and ksp.getErrorIfNotConverged():
                    hooks.enter_context(_raising_on_failure(ksp))
            return original_solve(self, *arguments, **keywords)

    kind.solve = solve


def newton_states(
    values: Callable[[], Any], rtol: float, atol: float, criterion: str
) -> StateProvider:
    """Return a state provider for one solve by a library's own Newton solver.

    Each call of the provider counts as one Newton step. `values()` returns the local values of the
    current iterate. The other arguments are the Newton solver's convergence test.
    """
    steps = count()
    tolerances = {"increment": rtol} if criterion == "incremental" else {"rtol": rtol, "atol": atol}
    return lambda ksp: State(values().copy(), Newton(next(steps), **tolerances))


def _dolfinx_newton_states(solver: Any, arguments: list[Any]) -> StateProvider | None:
    """Return a state provider for DOLFINx's `NewtonSolver`, given the arguments of its `solve`.

    Return None unless the only argument is a Function or a Vec. The iterate is then unknown, and
    each Newton step is solved as a linear problem of its own.
    """
    tests = solver.rtol, solver.atol, solver.convergence_criterion
    match arguments:
        case [PETSc.Vec() as vector]:
            return newton_states(partial(read, vector), *tests)
        case [function] if hasattr(function, "function_space"):
            owned = function.function_space.dofmap
            size = owned.index_map.size_local * owned.index_map_bs
            return newton_states(lambda: function.x.array[:size], *tests)
    return None
