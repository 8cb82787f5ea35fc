"""MPETPC, the Python context of PETSc's PC type "python".

The class has the callbacks that PETSc calls. Its options and solvers are in a `Preconditioner`.

Under one of PETSc's own Krylov methods, the PC also makes sure that every field is accurate.
`preSolve` saves the right-hand side and the initial guess in a `Solve`. After PETSc's method has
stopped, `postSolve` checks its result, and continues with this package's GMRES if necessary. The
method name "mpet" stands for that GMRES.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .._frontends import check_configured_solve
from .._method import FLEXIBLE_METHODS
from .._petsc import (
    Scope,
    Use,
    apply_as_the_ksp_does,
    count_solves,
    living,
    prefix_of,
    reporting_errors,
    restoring_locks,
    set_failed,
    use_of_the_pc,
)
from .choices import PREONLY, restart, why_users_test_applies
from .preconditioner import Preconditioner
from .reporter import Reporter
from .solve import Outcome, Solve

_Reason = PETSc.KSP.ConvergedReason

# A solve that has ended with one of these reasons leaves no iterate to continue from.
_NO_USABLE_ITERATE = _Reason.DIVERGED_NANORINF, _Reason.DIVERGED_PCSETUP_FAILED


class MPETPC:
    """A PETSc preconditioner for multiple-network poroelasticity (MPET) and Biot's equations.

    It is a block preconditioner, with one multigrid cycle for the displacement and an approximate
    Schur complement for the pressures. A change of variables (see ``congruence``) decouples the
    fluid networks into scalar reaction–diffusion problems, called modes, and each mode gets one
    cycle of BoomerAMG. Iteration counts therefore stay low for any coefficients. Multi-compartment
    Darcy flow without a solid is supported too. A system that is not MPET, such as Stokes flow
    coupled to Biot's equations, gets one monolithic multigrid cycle instead.

    PETSc creates the object, which takes no arguments. Select it with ``solver_parameters``, with
    ``configure``, or with these options::

        -pc_type python -pc_python_type petsc_mpet.MPETPC

    Within a Firedrake solver, the PC finds the fields by itself. Elsewhere, call ``configure``,
    ``set_form`` or ``set_fields`` before the first solve.

    The PC works with ``MPETKSP`` and with PETSc's own Krylov methods. When one of PETSc's methods
    has stopped, the PC continues the solve until every field has the accuracy that ``MPETKSP``
    describes. With ``ksp_type preonly`` it does the whole solve, unless it is nested in the
    preconditioner of an outer iteration.

    Raises
    ------
    MPETError
        During a set-up or a solve, wrapped in a ``petsc4py.PETSc.Error``: for example if an option
        is invalid, the fields cannot be found, a term has the wrong sign, the Krylov method needs a
        symmetry that is missing, or memory runs out.

    Warns
    -----
    MPETWarning
        If the input is suspect, or the solve is slow.
    RuntimeWarning
        If a solve has not converged.

    Notes
    -----
    No option is required. These are the most useful, and the manual lists all:

    ``pc_mpet_type``
        ``triangular``, ``diagonal``, ``naive`` or ``monolithic``. The default for an MPET system is
        ``triangular`` if the Krylov method accepts a nonsymmetric preconditioner, as GMRES does,
        and else ``diagonal``, as for MINRES. ``diagonal`` follows equation (4.23) of Piersanti,
        Lee, Thompson, Mardal and Rognes, *Parameter robust preconditioning by congruence for
        multiple-network poroelasticity*. ``naive`` omits the congruence, as their equation (4.12)
        does.
    ``pc_mpet_summary``
        Print a short report after each solve.
    ``pc_mpet_monitor``
        Print each field's estimated error at every iteration.
    ``pc_mpet_history``
        How many earlier solves to use for improving the initial guess. Of each, the correction is
        kept: the solution minus the vector that the solve started from. The default is 0.
    ``pc_mpet_max_factor_size``
        The largest block, in unknowns, that the set-up may factor completely.

    The main inner solvers take PETSc's options under the prefixes ``mpet_displacement_``,
    ``mpet_total_pressure_`` and ``mpet_network_``, as in ``-mpet_displacement_pc_type gamg``. The
    prefixes ``mpet_network_0_``, ``mpet_network_1_`` and so on each address one mode.

    Examples
    --------
    Use the preconditioner with PETSc's MINRES:

    >>> from petsc_mpet import gallery
    >>> options = {
    ...     "ksp_type": "minres",
    ...     "ksp_rtol": 1e-8,
    ...     "pc_type": "python",
    ...     "pc_python_type": "petsc_mpet.MPETPC",
    ... }
    >>> solver = gallery.square(8).solver(options)
    >>> _ = solver.solve()
    >>> solver.snes.ksp.is_converged
    True
    """

    _unattached: "weakref.ref[MPETPC] | None" = None
    """The latest instance, for as long as it has no PC. Each time that the options are read,
    petsc4py creates a new instance and then destroys the old one. The old instance's `destroy`
    finds the new one here, and passes its set-up on.
    """

    def __init__(self) -> None:
        self._preconditioner = Preconditioner(is_subclass=type(self) is not MPETPC)
        self._reporter = Reporter(self._preconditioner)
        self._to_finish: dict[int, Solve] = {}
        """The solves of PETSc's own methods that `postSolve` will continue, by the KSP's handle."""
        self._locked_rhs: dict[int, PETSc.Vec] = {}
        """The right-hand side that each running method of PETSc has locked, by the KSP's handle.
        After an error, this PC has to unlock it.
        """
        self._intercepted_calls: list[bool] | None = None
        """A list while `_intercepting_calls` is active, and otherwise None."""
        MPETPC._unattached = weakref.ref(self)

    def create(self, pc: PETSc.PC) -> None:
        living[id(self)] = "PC", pc.handle
        MPETPC._unattached = None

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self._preconditioner.remember_options(pc)

    def setUp(self, pc: PETSc.PC) -> None:
        self._preconditioner.update(pc, called_by_petsc=True)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._intercepted_calls is not None:
            return
        # PETSc counts the calls of `preSolve` that no `postSolve` has matched, and refuses a third.
        # A solve that raises never reaches `postSolve`. So decrement the count here, and increment
        # it in `postSolve`, where PETSc decrements it.
        with self._intercepting_calls():
            count_solves(pc, ksp, -1)
        set_failed(pc, False)
        self._close_solve(ksp)

        preconditioner, method, why = self._preconditioner, _method_of(ksp), None
        with preconditioner.discarding_set_up_on_error(pc), preconditioner.with_ksp_options(pc):
            # `why` is the reason for leaving the solve to PETSc, without the test of each field.
            if method in PREONLY:
                why = "inside another PC" if use_of_the_pc() is Use.CORRECTED else None
            elif method != "mpet":
                why = why_users_test_applies(ksp)
            self._begin(ksp, "mpet" if method in PREONLY and not why else method)
            preconditioner.begin_solve(ksp, method in {*FLEXIBLE_METHODS, *PREONLY, "richardson"})
            if method != "mpet" and why:
                self._reporter.outcome = Outcome(f"PETSc's, {why}")
            elif method != "mpet":
                restart_length, cache = restart(prefix_of(ksp)), preconditioner.shared_cache()
                state = preconditioner.state(ksp)
                self._to_finish[ksp.handle] = Solve(ksp, b, x, state, restart_length, cache)
            if method != "mpet":
                self._locked_rhs[ksp.handle] = b

    def _begin(self, ksp: PETSc.KSP, ksp_type: str) -> None:
        """Prepare for a solve by updating the set-up, unless another solve is using this PC.

        Options, null spaces and the Krylov method can all change without PETSc calling `setUp`.
        """
        preconditioner, pc = self._preconditioner, ksp.pc
        if preconditioner.solves:
            set_up = preconditioner.set_up(pc)
            set_up.method.check(ksp_type, set_up.form, set_up.solvers)
        else:
            preconditioner.ksp_type = ksp_type
            preconditioner.update(pc)
        self._reporter.begin(pc)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._intercepted_calls is not None:
            return
        try:
            self._locked_rhs.pop(ksp.handle, None)
            if (solve := self._to_finish.get(ksp.handle)) is not None:
                with reporting_errors(calls_the_user=True):
                    self._finish(ksp, solve)
            self._reporter.end(ksp)
            with reporting_errors():
                check_configured_solve(ksp)
        finally:
            self._close_solve(ksp)
            with self._intercepting_calls():
                count_solves(pc, ksp, +1)

    def _finish(self, ksp: PETSc.KSP, solve: Solve) -> None:
        """Continue from where one of PETSc's methods has stopped, until every field is accurate."""
        # A singular inner solver can make the preconditioned residual exactly zero. Such a solve is
        # continued in the last branch, which checks the true residual.
        if ksp.reason == _Reason.CONVERGED_ATOL and ksp.getResidualNorm() > 0:
            self._reporter.outcome = Outcome("PETSc's, as ksp_atol is met")
        elif ksp.reason in _NO_USABLE_ITERATE:
            self._reporter.outcome = solve.diagnose_nan_or_pc_failure(ksp, self._preconditioner)
        else:
            transpose = self._is_transposed(ksp)
            self._reporter.outcome = solve.run(ksp, self._preconditioner, transpose, finishing=True)

    def _close_solve(self, ksp: PETSc.KSP) -> None:
        self._preconditioner.end_solve(ksp)
        self._to_finish.pop(ksp.handle, None)
        self._locked_rhs.pop(ksp.handle, None)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with restoring_locks(x, *self._locked_rhs.values()):
            self._apply(pc, x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with restoring_locks(x, *self._locked_rhs.values()):
            self._apply(pc, x, y, transpose=True)

    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self._apply_to_columns(pc, X, Y, transpose=False)

    def matApplyTranspose(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self._apply_to_columns(pc, X, Y, transpose=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        set_up = self._preconditioner.present_set_up(pc)
        if set_up is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            if (outcome := self._reporter.outcome) and self._preconditioner.ksp_type:
                for line in outcome.lines:
                    viewer.printfASCII(line + "\n")
            set_up.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        self._preconditioner.release(pc)

    def destroy(self, pc: PETSc.PC) -> None:
        living.pop(id(self), None)
        successor = MPETPC._unattached() if MPETPC._unattached else None
        self._preconditioner.release(pc, successor._preconditioner if successor else None)

    def _apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        if self._intercepted_calls is not None:
            self._intercepted_calls.append(transpose)
            return
        preconditioner = self._preconditioner
        with preconditioner.discarding_set_up_on_error(pc):
            if preconditioner.solves:
                preconditioner.apply(pc, x, y, transpose)
            elif use_of_the_pc() is Use.FINAL:
                self._solve_without_pre_solve(pc, x, y, transpose)
            else:
                # No `preSolve` has run, so check here for changed options or a changed null space.
                preconditioner.update(pc)
                preconditioner.apply(pc, x, y, transpose)

    def _apply_to_columns(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat, transpose: bool) -> None:
        set_failed(pc, False)
        with Scope() as scope:
            x, y = (scope.own(X.createVecLeft()) for _ in range(2))
            for column in range(X.getSize()[1]):
                self._apply(pc, X.getColumnVector(column, x), y, transpose)
                Y.getDenseArray()[:, column] = y.array_r

    def _solve_without_pre_solve(
        self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transpose: bool
    ) -> None:
        """Do a whole solve for a `preonly` KSP that has not called this PC's `preSolve`.

        That happens in `KSP.matSolve`, and if this PC is nested in another, such as Firedrake's
        `AssembledPC`. The calling KSP is then unknown, so the tolerances come from the options
        under the PC's prefix.
        """
        preconditioner = self._preconditioner
        with Scope() as scope, preconditioner.with_ksp_options(pc):
            ksp = scope.own(PETSc.KSP().create(pc.comm))
            ksp.setType("preonly")
            ksp.setOptionsPrefix(prefix_of(pc))
            ksp.setPC(pc)
            self._begin(ksp, "mpet")
            preconditioner.begin_solve(ksp, is_flexible=True)
            solve = Solve(ksp, b, x, None, restart(prefix_of(pc)), preconditioner.slot_cache(pc))
            self._reporter.outcome = solve.run(ksp, preconditioner, transpose, finishing=False)
            self._reporter.end(ksp)
            preconditioner.end_solve(ksp)
            if ksp.reason < 0:
                set_failed(pc, True)
                x.set(float("inf"))

    def _is_transposed(self, ksp: PETSc.KSP) -> bool:
        """Return whether the KSP's present solve is transposed.

        The KSP is made to apply the PC once, which shows whether it calls `applyTranspose`.
        """
        with self._intercepting_calls() as calls, Scope() as scope:
            apply_as_the_ksp_does(ksp, [scope.own(ksp.getRhs().duplicate()) for _ in range(3)])
        return any(calls)

    @contextmanager
    def _intercepting_calls(self) -> Iterator[list[bool]]:
        """Make `preSolve`, `postSolve`, `apply` and `applyTranspose` do no work for a while.

        Each application only appends to the yielded list whether it was transposed.
        """
        self._intercepted_calls = []
        try:
            yield self._intercepted_calls
        finally:
            self._intercepted_calls = None


def mpet_context(pc: PETSc.PC) -> MPETPC | None:
    """Return the PC's MPETPC instance, or None if the PC is of another type."""
    context = pc.getPythonContext() if pc.getType() == "python" else None
    return context if isinstance(context, MPETPC) else None


def _method_of(ksp: PETSc.KSP) -> str:
    """Return "mpet" for MPETKSP, and PETSc's name of the type for any other KSP."""
    context = ksp.getPythonContext() if ksp.getType() == "python" else None
    return getattr(context, "_mpet_method", ksp.getType())
