"""Support for MPETKSP with a preconditioner other than MPETPC, such as LU or GAMG.

MPETKSP estimates the error of each field. For that it must know which rows belong to which field,
and by how much the preconditioned residual can underestimate an error. MPETPC finds both during its
set-up. For any other PC, this module finds them from the matrix.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .._frontends import front_end_for
from .._krylov import PCInfo, System
from .._method import renumbering_for
from .._options import read_options
from .._petsc import Scope, diagonal, mpi, prefix_of, version
from .._report import MPETError
from .._solvers import Operator, estimate_convergence
from .._system import FrontEnd, Layout, State, layout_by_energies


class ForeignPC:
    """The implementation of the protocol `solve.AnyPC` for a PC that is not MPETPC."""

    def __init__(self) -> None:
        self._info: PCInfo | None = None
        self._measured_for: object = None
        """The matrices' versions, the PC's type and the transposition that `_info` is valid for."""

    def state(self, ksp: PETSc.KSP) -> State | None:
        front_end = _front_end(ksp.pc)
        return None if front_end is None else front_end.state(ksp)

    def info(self, pc: PETSc.PC, transpose: bool) -> PCInfo:
        present = *map(version, pc.getOperators()), pc.getType(), transpose
        if self._info is None or present != self._measured_for:
            layout = _layout(pc)
            self._info = PCInfo(layout, measured_inverse_norm(pc, layout, transpose))
            self._measured_for = present
        # Another PC can change without notice. A new `set_up` token makes the KSP's cache discard
        # what earlier solves have measured.
        return replace(self._info, set_up=object())

    def shared_cache(self) -> None:
        """Return None, so that the KSP uses its own cache."""

    def record(self, pc: PETSc.PC, count: int, was_aborted: bool, has_failed: bool) -> bool:
        """Return False: another PC cannot be asked to rebuild itself during a solve."""
        return False

    def explain_failure(self, pc: PETSc.PC, symptom: str) -> str:
        """Return the symptom alone, since nothing is known about another PC's inner solvers."""
        return symptom


def _front_end(pc: PETSc.PC) -> FrontEnd | None:
    """Return the source of the matrix's fields, or None if the fields cannot be found."""
    settings = read_options(prefix_of(pc), {}).settings
    with suppress(MPETError):  # The caller then treats all unknowns as one field.
        return front_end_for(pc, settings)
    return None


def _layout(pc: PETSc.PC) -> Layout:
    """Return the field of each row, and each field's scale from the matrix's diagonal."""
    matrix, front_end = pc.getOperators()[1], _front_end(pc)
    size = matrix.getLocalSize()[0]
    names, labels = ["the solution"], np.zeros(size, dtype=int)
    if front_end is not None:
        names, labels = front_end.fields.names, front_end.fields.labels()
        with Scope() as scope:
            if renumbering := renumbering_for(pc, front_end, scope):
                labels = renumbering.to_operator(labels)
    has_entries = matrix.getType().endswith("aij")
    energies = np.abs(diagonal(matrix)) if has_entries else np.zeros(size)
    fixed = np.zeros(size, dtype=bool)
    return layout_by_energies(mpi(matrix), names, labels, energies, fixed, np.ones(size))


def measured_inverse_norm(pc: PETSc.PC, layout: Layout, transpose: bool) -> float:
    """Estimate ‖(BA)⁻¹‖ for the PC B and the matrix A, by running GMRES on a random error.

    This is the largest factor by which the preconditioned residual underestimates an error.
    """
    with Scope() as scope:
        matrix = pc.getOperators()[0]
        like = scope.own(matrix.createVecRight())
        system = System(pc, PCInfo(layout, 1), like, transpose, scope)
        sizes = system.reduce(1 / system.scales[layout.labels])
        B, A = (Operator(x, x) for x in (system.precondition, system.multiply))
        return estimate_convergence(B @ A, sizes, system.comm, system.null_vectors()).inverse_norm
