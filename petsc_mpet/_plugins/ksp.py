"""MPETKSP: the methods that PETSc calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._frontends import has_a_librarys_default
from .._krylov import System, plain_gmres
from .._petsc import (
    Scope,
    allow_no_norm,
    attach,
    attached,
    check_installation,
    living,
    prefix_of,
    read,
    reporting_errors,
    restoring_locks,
    supplied,
    without_diagonal_scaling,
)
from .._report import MPETError
from .choices import RESTART, calling_options, has_true_norm, restart, why_petsc_decides
from .foreign import ForeignPC
from .pc import mpet_context
from .solve import AnyPC, Outcome, Progress, Solve

_Reason = PETSc.KSP.ConvergedReason
_BROUGHT = "brought_its_pc"
_NO_EIGENVALUES = (
    "Only PETSc's own GMRES computes eigenvalues and singular values. With another PC than MPETPC "
    "it stops on one norm of the residual, which can leave a field wrong. Use MPETPC, or accept "
    "PETSc's test by setting ksp_convergence_test default."
)


class MPETKSP:
    """GMRES that stops when every field is right, and so is its change.

    With `ksp_rtol` r, a converged solve has in every field an error below 100 r of the result and
    below 1e4 r of the result's change. The PC is MPETPC, unless another is named.
    """

    _mpet_method = "mpet"
    """What MPETPC knows this KSP by."""

    def __init__(self) -> None:
        self._restart = RESTART
        self._stated: dict[str, str] = {}
        self._foreign = ForeignPC()
        self._outcome: Outcome | None = None
        """That of the latest solve with another PC. MPETPC reports its own."""

    def create(self, ksp: PETSc.KSP) -> None:
        living[id(self)] = "KSP", ksp.handle
        allow_no_norm(ksp)
        if ksp.pc.getType() is None:
            _bring_the_pc(ksp.pc)

    def destroy(self, ksp: PETSc.KSP) -> None:
        living.pop(id(self), None)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self._stated |= calling_options(ksp)
        self._restart = restart(prefix_of(ksp), self._restart)
        if attached(ksp, _BROUGHT) or has_a_librarys_default(ksp.pc):
            # The library puts its default back for every solve, and removes it afterwards.
            del PETSc.Options(prefix_of(ksp))["pc_type"]
            attach(ksp, _BROUGHT, True)
            if mpet_context(ksp.pc) is None:
                _bring_the_pc(ksp.pc)
                ksp.pc.setFromOptions()  # PETSc up to 3.24 has done so before calling us.

    def setUp(self, ksp: PETSc.KSP) -> None:
        with reporting_errors():
            check_installation(ksp)
            if ksp.getComputeSingularValues() and mpet_context(ksp.pc) is None:
                with supplied(prefix_of(ksp), self._stated):
                    if not why_petsc_decides(ksp):
                        raise MPETError(_NO_EIGENVALUES)
        if ksp.getComputeSingularValues():
            self._hand_over(ksp)

    def _hand_over(self, ksp: PETSc.KSP) -> None:
        """Only PETSc's own methods can give eigenvalues. MPETPC then finishes their solves."""
        ksp.setType("gmres")
        ksp.setGMRESRestart(self._restart)
        with without_diagonal_scaling(ksp):  # The call that we are in will do that.
            ksp.setUp()

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with restoring_locks(b):
            self._solve(ksp, transpose=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with restoring_locks(b):
            self._solve(ksp, transpose=True)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in f"restart={self._restart}", *(self._outcome.lines if self._outcome else ()):
                viewer.printfASCII(f"  {line}\n")

    def _solve(self, ksp: PETSc.KSP, transpose: bool) -> None:
        context, solve = mpet_context(ksp.pc), None
        pc: AnyPC = context._preconditioner if context else self._foreign
        with supplied(prefix_of(ksp), self._stated):
            if not (why := why_petsc_decides(ksp)):
                vectors, cache = (ksp.getRhs(), ksp.getSolution()), pc.shared_cache()
                solve = Solve(ksp, *vectors, pc.state(ksp), self._restart, cache)
        with _on_the_left(ksp), reporting_errors(calls_the_user=True):
            if solve is None:
                self._solve_for_its_own_test(ksp, transpose)
                outcome = Outcome(f"PETSc's, {why}")
            else:
                outcome = solve.run(ksp, pc, transpose, False)
        self._outcome = None if context else outcome
        if context:
            context._reporter.outcome = outcome

    def _solve_for_its_own_test(self, ksp: PETSc.KSP, transpose: bool) -> None:
        b, x, count = ksp.getRhs(), ksp.getSolution(), -1

        def stops(norm: float, iterate: Callable[[], NDArray]) -> bool:
            nonlocal count
            if has_true_norm(ksp):
                norm = system.norm(system.residual(rhs, iterate()))
            progress(count := count + 1, norm, lambda: system.expand(iterate()))
            reason = ksp.callConvergenceTest(count, norm)
            if not reason and not 0 < norm < np.inf:
                reason = _Reason.DIVERGED_NANORINF if norm else _Reason.CONVERGED_ATOL
            ksp.setConvergedReason(reason or (count >= ksp.max_it) * _Reason.DIVERGED_MAX_IT)
            return bool(ksp.reason)

        with Scope() as scope:
            system = System.of_one_field(ksp.pc, x, transpose, scope)
            progress = Progress(ksp, offset=0)
            rhs, guess = system.reduce(read(b)), system.reduce(read(x))
            plain_gmres(system, rhs, guess, self._restart, stops)


@contextmanager
def _on_the_left(ksp: PETSc.KSP) -> Iterator[None]:
    """Both sides search the same space, but PETSc would unwind the PC from a monitor's iterate."""
    side = ksp.getPCSide()
    if side == PETSc.PC.Side.LEFT:
        yield
        return
    ksp.setNormType(ksp.getNormType())
    ksp.setPCSide(PETSc.PC.Side.LEFT)
    try:
        yield
    finally:
        ksp.setPCSide(side)


def _bring_the_pc(pc: PETSc.PC) -> None:
    pc.setType("python")
    pc.setPythonType("petsc_mpet.MPETPC")
