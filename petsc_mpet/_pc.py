"""MPETPC: the methods that PETSc calls."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import petsctools
from petsc4py import PETSc

from ._capi import report_error
from ._errors import MPETError, MPETWarning
from ._fields import Discretisation
from ._index_sets import IndexSets, has_index_sets
from ._options import FLEXIBLE_METHODS, Settings, read_options
from ._parameters import Model
from ._preconditioner import Preconditioner, check_method

petsctools.add_citation(
    "petsc_mpet",
    """@misc{piersanti-mpet-congruence,
  title  = {Parameter robust preconditioning by congruence for multiple-network poroelasticity},
  author = {Piersanti, E. and Lee, J. J. and Thompson, T. and Mardal, K.-A. and Rognes, M. E.},
}
""",
)


class MPETPC:
    """A block preconditioner for multiple-network poroelasticity, Biot and pressure-only MPT.

    It approximates the inverse of [A Bᵀ; B −S] by one cycle each for the displacement, the
    total pressure and the networks, which a J×J congruence P decouples into scalar modes.

    Its options begin with `pc_mpet_`. The inner solvers have the prefixes
    `mpet_displacement_`, `mpet_total_pressure_`, `mpet_network_` and `mpet_network_0_`, ….
    """

    def __init__(self) -> None:
        self._inner: Preconditioner | None = None
        self._warned = False
        self._flexible = True
        self._applying = PETSc.Log.Event("MPETApply")

    def setUp(self, pc: PETSc.PC) -> None:
        with PETSc.Log.Event("MPETSetUp"), self._failing_cleanly(pc):
            if np.dtype(PETSc.ScalarType) != np.float64:
                raise MPETError(
                    f"This PETSc has {np.dtype(PETSc.ScalarType)} scalars. MPETPC needs one "
                    "that is real and in double precision, not complex."
                )
            petsctools.cite("petsc_mpet")
            options = read_options(pc.getOptionsPrefix() or "")
            if self._inner is None or self._inner.settings != options.settings:
                self.reset(pc)
                discretisation = _discretisation(pc, options.settings)
                self._inner = Preconditioner(pc, discretisation, options.settings)

            discretisation = self._inner.discretisation
            networks = discretisation.fields.network_count
            model = Model.read(options.parameters, discretisation.parameters(pc), networks)
            self._inner.update(pc, model, options.krylov_method)
            if self._inner.contradiction and not self._warned:
                _warn(pc, self._inner.contradiction)
                self._warned = True

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        inner = self._ready(pc)
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self._flexible = ksp.getType() in FLEXIBLE_METHODS | {"preonly", "richardson"}
        with self._failing_cleanly(pc):
            check_method(ksp.getType(), inner.triangular, inner.symmetric)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._inner is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            self._inner.view(viewer)

    def reset(self, pc: PETSc.PC) -> None:
        if self._inner is not None:
            self._inner.destroy()
        self._inner = None

    def destroy(self, pc: PETSc.PC) -> None:
        self.reset(pc)

    def _ready(self, pc: PETSc.PC) -> Preconditioner:
        if self._inner is None:  # PETSc does not call again for an update that raised.
            self.setUp(pc)
        assert self._inner is not None
        return self._inner

    def _apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        inner = self._ready(pc)
        with self._applying:
            inner.form.apply(x, y, pc.getOperators()[0].getNullSpace(), transpose)
        if inner.failed(self._flexible):
            # The next norm carries this to the other ranks, as in PETSc's own PCs.
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
            y.array_w[:] = np.inf

    @contextmanager
    def _failing_cleanly(self, pc: PETSc.PC) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.reset(pc)
            report_error(str(error).splitlines()[-1] if str(error) else repr(error))
            raise


def _discretisation(pc: PETSc.PC, settings: Settings) -> Discretisation:
    if has_index_sets(pc):
        return IndexSets(pc, settings)
    if "firedrake" in sys.modules:
        from ._firedrake import FiredrakeProblem, made_by_firedrake

        if made_by_firedrake(pc):
            return FiredrakeProblem(pc, settings)
    raise MPETError(
        "MPETPC cannot tell this matrix's fields: outside a Firedrake solver, "
        "give their index sets to petsc_mpet.set_fields(pc, ...)."
    )


def _warn(pc: PETSc.PC, contradiction: str) -> None:
    message = (
        f"The stated parameters contradict the operator: {contradiction}. "
        "The operator's own coefficients are used."
    )
    # Every rank warns, in case warnings are errors, but only the first is heard.
    with warnings.catch_warnings(record=True) if pc.comm.rank else nullcontext():
        warnings.warn(message, MPETWarning, stacklevel=2)
