"""MPETPC: the methods that PETSc calls."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ._accuracy import Takeover, why_petsc_decides
from ._block_forms import FLEXIBLE_METHODS
from ._frontends import front_end_for
from ._model import Model
from ._options import read_options, solver_options, stated_options
from ._petsc import (
    Caller,
    caller_of_ksp,
    end_solve,
    living_pcs,
    report_error,
    set_failed,
    snes_state,
    supplied,
)
from ._preconditioner import Preconditioner
from ._report import MPETError, MPETWarning, internal_error, is_our_fault, last_line

_CITATION = """@misc{piersanti-mpet-congruence,
  title  = {Parameter robust preconditioning by congruence for multiple-network poroelasticity},
  author = {Piersanti, E. and Lee, J. J. and Thompson, T. and Mardal, K.-A. and Rognes, M. E.},
}
"""


class MPETPC:
    """A block preconditioner for multiple-network poroelasticity, Biot and pressure-only MPT.

    It approximates the inverse of [A Bᵀ; B −S] by one cycle each for the displacement, the
    total pressure and the networks, which a J×J congruence P decouples into scalar modes.

    Its options begin with `pc_mpet_`. The inner solvers have the prefixes
    `mpet_displacement_`, `mpet_total_pressure_`, `mpet_network_` and `mpet_network_0_`, ….
    """

    def __init__(self) -> None:
        self._inner: Preconditioner | None = None
        self._method: str | None = None
        """The type of the KSP that called last."""
        self._ksp: PETSc.KSP | None = None
        """The KSP that is solving now."""
        self._flexible = True
        self._takeover: Takeover | None = None
        self._stopping: list[str] = []
        self._warned: set[str] = set()
        self._applying = PETSc.Log.Event("MPETApply")
        self._stated: dict[str, Any] = {}
        self._for_solvers: dict[str, Any] = {}

    def create(self, pc: PETSc.PC) -> None:
        living_pcs[id(self)] = pc.handle

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Keep the options, as the caller may delete them before the set-up."""
        self._stated |= stated_options(_prefix(pc))
        self._for_solvers |= solver_options(_prefix(pc))

    def setUp(self, pc: PETSc.PC) -> None:
        with (
            PETSc.Log.Event("MPETSetUp"),
            self._failing_cleanly(pc),
            supplied(_prefix(pc), self._for_solvers),
        ):
            if np.dtype(PETSc.ScalarType) != np.float64:
                raise MPETError(
                    f"This PETSc has {np.dtype(PETSc.ScalarType)} scalars. MPETPC needs one "
                    "that is real and in double precision, not complex."
                )
            PETSc.Sys.registerCitation(_CITATION)
            self._options = options = read_options(_prefix(pc), self._stated)
            if self._inner is None or self._inner.settings != options.settings:
                self.reset(pc)
                front_end = front_end_for(pc, options.settings)
                self._inner = Preconditioner(pc, front_end, options.settings)

            front_end = self._inner.front_end
            networks = front_end.fields.network_count
            model = Model.read(options.parameters, front_end.parameters(pc), networks)
            self._inner.update(pc, model, self._method or _likely_method(options.krylov_method))
            self._pass_on_warnings(pc, self._inner)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._end_broken_solve(pc)
        self._ksp = ksp
        set_failed(pc, False)
        with self._failing_cleanly(pc), supplied(_prefix(pc), self._for_solvers):
            caller = caller_of_ksp()
            nested = caller is Caller.PRECONDITIONER
            why = "inside another PC" if nested else why_petsc_decides(ksp)
            self._stopping = [f"convergence test: PETSc's, {why}"]
            self._method = "gmres" if ksp.getType() == "preonly" and not why else ksp.getType()
            self._flexible = ksp.getType() in FLEXIBLE_METHODS | {"preonly", "richardson"}
            inner = self._ready(pc)
            inner.suit(pc, self._method)
            self._pass_on_warnings(pc, inner)
            if not why:
                self._take_over(pc, ksp, inner, by_snes=caller is Caller.SNES)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        takeover, self._takeover, self._ksp = self._takeover, None, None
        if takeover is not None:
            takeover.close()
            self._stopping = takeover.report()
            if takeover.failure:
                # Not an MPETWarning, which a program may have made an error of its own kind.
                _warn(pc, f"MPETPC has not converged: {takeover.failure}.", RuntimeWarning)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._inner is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in self._stopping:
                viewer.printfASCII(line + "\n")
            self._inner.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        if self._inner is not None:
            self._inner.destroy()
        self._inner = None

    def destroy(self, pc: PETSc.PC) -> None:
        living_pcs.pop(id(self), None)
        self.reset(pc)

    def _ready(self, pc: PETSc.PC) -> Preconditioner:
        if self._inner is None:  # PETSc does not call again for an update that raised.
            self.setUp(pc)
        assert self._inner is not None
        return self._inner

    def _take_over(
        self, pc: PETSc.PC, ksp: PETSc.KSP, inner: Preconditioner, by_snes: bool
    ) -> None:
        self._takeover = Takeover(
            ksp,
            partial(self._precondition, pc),
            inner.layout,
            inner.experience,
            stand_in=inner.stand_in_for(pc.getOperators()[0]),
            history=self._options.history,
            state=snes_state(pc.getOperators()[1]) if by_snes else None,
            residual=inner.front_end.affine_residual(pc),
            show=self._options.monitor,
            guard=partial(self._failing_cleanly, pc),
        )

    def _apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        with self._failing_cleanly(pc):
            self._precondition(pc, transpose, x, y)
        if self._takeover is not None:
            self._takeover.observe(x, y, transpose)

    def _precondition(self, pc: PETSc.PC, transpose: bool, x: PETSc.Vec, y: PETSc.Vec) -> None:
        inner = self._ready(pc)
        with self._applying:
            inner.apply(x, y, transpose)
        if inner.failed(self._flexible):
            # The next norm carries this to the other ranks, as in PETSc's own PCs.
            set_failed(pc, True)
            y.set(np.inf)

    def _pass_on_warnings(self, pc: PETSc.PC, inner: Preconditioner) -> None:
        for topic, message in inner.warnings().items():
            if topic not in self._warned:
                _warn(pc, message, MPETWarning)
                self._warned.add(topic)

    def _end_broken_solve(self, pc: PETSc.PC) -> None:
        if self._ksp is not None:
            end_solve(pc, self._ksp)

    @contextmanager
    def _failing_cleanly(self, pc: PETSc.PC) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._end_broken_solve(pc)
            self.reset(pc)
            self._method = None
            if is_our_fault(error):
                fault = internal_error(error)
                report_error(str(fault), ours=True)
                raise fault from error
            report_error(last_line(error), ours=False)
            raise


def _prefix(pc: PETSc.PC) -> str:
    return pc.getOptionsPrefix() or ""


def _likely_method(stated: str) -> str:
    """Guess the type of a KSP that has not shown itself yet; `preSolve` puts a wrong one right."""
    outermost = caller_of_ksp() in (Caller.PROGRAM, Caller.SNES)
    return "gmres" if outermost and stated in ("", "preonly") else stated


def _warn(pc: PETSc.PC, message: str, category: type[Warning]) -> None:
    # Every rank warns, in case warnings are errors, but only the first is heard.
    with warnings.catch_warnings(record=True) if pc.comm.rank else nullcontext():
        warnings.warn(message, category, stacklevel=2)
