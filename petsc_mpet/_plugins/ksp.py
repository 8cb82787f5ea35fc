"""MPETKSP: the methods that PETSc calls."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._accuracy import System, plain_gmres
from .._petsc import Scope, allow_no_norm, caller_of_ksp, living, prefix_of, read, supplied
from .choices import RESTART, calling_options, restart, why_petsc_decides
from .foreign import ForeignPC
from .pc import MPETPC
from .solve import Progress, Solve, Supporter

_Reason = PETSc.KSP.ConvergedReason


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
        self._stopping: list[str] = []

    def create(self, ksp: PETSc.KSP) -> None:
        living[id(self)] = "KSP", ksp.handle
        allow_no_norm(ksp)
        if ksp.pc.getType() is None:
            ksp.pc.setType("python")
            ksp.pc.setPythonType("petsc_mpet.MPETPC")

    def destroy(self, ksp: PETSc.KSP) -> None:
        living.pop(id(self), None)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self._stated |= calling_options(ksp)
        self._restart = restart(prefix_of(ksp), self._restart)

    def setUp(self, ksp: PETSc.KSP) -> None:
        """Leave to PETSc's GMRES what only that can do. MPETPC then finishes its solves."""
        on_the_left = ksp.getPCSide() == PETSc.PC.Side.LEFT
        usual = on_the_left and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        if not usual or ksp.getComputeSingularValues():
            ksp.setType("gmres")
            ksp.setGMRESRestart(self._restart)
            ksp.setUp()

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, transpose=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(ksp, transpose=True)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in f"restart={self._restart}", *self._stopping:
                viewer.printfASCII(f"  {line}\n")

    def _solve(self, ksp: PETSc.KSP, transpose: bool) -> None:
        pc, caller = ksp.pc, caller_of_ksp()
        context = pc.getPythonContext() if pc.getType() == "python" else None
        supporter: Supporter = context if isinstance(context, MPETPC) else self._foreign
        with supplied(prefix_of(ksp), self._stated):
            why = why_petsc_decides(ksp, caller)
            state = None if why else supporter._state(pc)
        if why:
            self._stopping = [f"convergence test: PETSc's, {why}"]
            self._solve_for_its_own_test(ksp, transpose)
        else:
            solve = Solve(ksp, ksp.getRhs(), ksp.getSolution(), state, self._restart)
            self._stopping = solve.run(ksp, supporter._support(pc, transpose), transpose, False)

    def _solve_for_its_own_test(self, ksp: PETSc.KSP, transpose: bool) -> None:
        b, x, count = ksp.getRhs(), ksp.getSolution(), -1

        def stops(norm: float, iterate: Callable[[], NDArray]) -> bool:
            nonlocal count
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
