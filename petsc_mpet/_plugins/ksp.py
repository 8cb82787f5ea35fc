"""MPETKSP, the Python context of PETSc's KSP type "python".

The class has the callbacks that PETSc calls. `solve.Solve` runs the iteration.
"""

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
from .choices import RESTART, has_true_norm, ksp_options, restart, why_users_test_applies
from .foreign import ForeignPC
from .pc import mpet_context
from .solve import AnyPC, Outcome, Progress, Solve

_Reason = PETSc.KSP.ConvergedReason
# The key of a flag on the KSP: MPETKSP has replaced a library's default PC by MPETPC.
_HAS_SELECTED_PC = "brought_its_pc"
_NO_EIGENVALUES = (
    "To compute eigenvalues or singular values, MPETKSP has to switch to PETSc's GMRES. With a PC "
    "other than MPETPC, that GMRES stops on one norm of the residual, which can leave a field "
    "inaccurate. Use MPETPC, or accept PETSc's test by setting ksp_convergence_test default."
)


class MPETKSP:
    """A GMRES solver for PETSc that stops when the error of every field is small.

    PETSc's Krylov methods stop on one norm of the residual. If the fields differ by many orders of
    magnitude, as a displacement and a pressure do in SI units, that norm sees only the largest
    field. This GMRES weights the fields, and estimates the error of each.

    After a converged solve, the error of each field is below ``100 * ksp_rtol`` times the 2-norm of
    that field. It is also below ``1e4 * ksp_rtol`` times the 2-norm of the field's change from the
    initial guess or, if the guess is zero, from the KSP's previous solution. The errors are
    estimated or measured, not bounded. The one exception is a field or a change that is so small
    that rounding errors prevent this accuracy.

    PETSc creates the object, which takes no arguments. Select it with ``solver_parameters``, with
    ``configure``, or with these options::

        -ksp_type python -ksp_python_type petsc_mpet.MPETKSP -ksp_rtol 1e-8
        -pc_type python -pc_python_type petsc_mpet.MPETPC

    In Firedrake, or with PETSc 3.25 or later, the first line is enough: ``MPETKSP`` selects
    ``MPETPC`` unless ``pc_type`` is set. The accuracy is the same with any other PC.

    Raises
    ------
    MPETError
        If ``ksp_gmres_restart`` is not positive, or if eigenvalues or singular values are requested
        with a PC other than ``MPETPC`` and without ``ksp_convergence_test default``. PETSc wraps
        the exception in a ``petsc4py.PETSc.Error``.

    Warns
    -----
    RuntimeWarning
        If a solve has not converged. The message names the field and the likely cause, and the
        KSP's converged reason is negative.

    Notes
    -----
    PETSc's usual options apply, such as ``ksp_atol``, ``ksp_max_it`` and ``ksp_monitor``. The
    restart length ``ksp_gmres_restart`` is 100 by default.

    The test on each field is switched off if you set a convergence test of your own,
    ``ksp_convergence_test``, ``ksp_converged_maxits``, or a norm type other than the default. The
    line "convergence test" of ``-ksp_view`` says which test was used.

    Examples
    --------
    >>> from petsc_mpet import gallery
    >>> options = {
    ...     "ksp_type": "python",
    ...     "ksp_python_type": "petsc_mpet.MPETKSP",
    ...     "ksp_rtol": 1e-8,
    ... }
    >>> solver = gallery.square(8).solver(options)
    >>> _ = solver.solve()
    >>> solver.snes.ksp.is_converged
    True
    >>> type(solver.snes.ksp.pc.getPythonContext()).__name__
    'MPETPC'
    """

    _mpet_method = "mpet"
    """MPETPC recognises this KSP by this attribute, since `pc.py` cannot import this module."""

    def __init__(self) -> None:
        self._restart = RESTART
        self._ksp_options: dict[str, str] = {}
        """The KSP's options as `setFromOptions` saw them. The caller may delete them later."""
        self._foreign = ForeignPC()
        self._outcome: Outcome | None = None
        """The outcome of the latest solve, if the PC is not MPETPC. MPETPC keeps its own."""

    def create(self, ksp: PETSc.KSP) -> None:
        living[id(self)] = "KSP", ksp.handle
        allow_no_norm(ksp)
        if ksp.pc.getType() is None:
            _select_mpet_pc(ksp.pc)

    def destroy(self, ksp: PETSc.KSP) -> None:
        living.pop(id(self), None)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        self._ksp_options |= ksp_options(ksp)
        self._restart = restart(prefix_of(ksp), self._restart)
        if attached(ksp, _HAS_SELECTED_PC) or has_a_librarys_default(ksp.pc):
            # Firedrake inserts its default `pc_type` into the options for every solve, and removes
            # it afterwards. That default must not replace MPETPC.
            del PETSc.Options(prefix_of(ksp))["pc_type"]
            attach(ksp, _HAS_SELECTED_PC, True)
            if mpet_context(ksp.pc) is None:
                _select_mpet_pc(ksp.pc)
                # PETSc 3.24 and older have read the PC's options before calling this method.
                ksp.pc.setFromOptions()

    def setUp(self, ksp: PETSc.KSP) -> None:
        with reporting_errors():
            check_installation(ksp)
            if ksp.getComputeSingularValues() and mpet_context(ksp.pc) is None:
                with supplied(prefix_of(ksp), self._ksp_options):
                    if not why_users_test_applies(ksp):
                        raise MPETError(_NO_EIGENVALUES)
        if ksp.getComputeSingularValues():
            self._switch_to_petsc_gmres(ksp)

    def _switch_to_petsc_gmres(self, ksp: PETSc.KSP) -> None:
        """Change the KSP's type to PETSc's GMRES, which can compute eigenvalues.

        MPETPC continues each of its solves until every field is accurate.
        """
        ksp.setType("gmres")
        ksp.setGMRESRestart(self._restart)
        with without_diagonal_scaling(ksp):  # The enclosing KSPSetUp will scale the matrix.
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
        with supplied(prefix_of(ksp), self._ksp_options):
            if not (why := why_users_test_applies(ksp)):
                vectors, cache = (ksp.getRhs(), ksp.getSolution()), pc.shared_cache()
                solve = Solve(ksp, *vectors, pc.state(ksp), self._restart, cache)
        with _on_the_left(ksp), reporting_errors(calls_the_user=True):
            if solve is None:
                self._solve_with_users_test(ksp, transpose)
                outcome = Outcome(f"PETSc's, {why}")
            else:
                outcome = solve.run(ksp, pc, transpose, False)
        self._outcome = None if context else outcome
        if context:
            context._reporter.outcome = outcome

    def _solve_with_users_test(self, ksp: PETSc.KSP, transpose: bool) -> None:
        """Run ordinary GMRES in the 2-norm, and stop by the KSP's own convergence test."""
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
    """Set the KSP to left preconditioning for the duration of a solve, keeping its norm type.

    GMRES searches the same space on either side. On the right, however, PETSc would apply the PC
    once more to an iterate that a monitor asks for.
    """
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


def _select_mpet_pc(pc: PETSc.PC) -> None:
    pc.setType("python")
    pc.setPythonType("petsc_mpet.MPETPC")
