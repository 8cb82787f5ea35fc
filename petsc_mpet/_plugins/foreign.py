"""What MPETKSP finds out for itself when its PC is not MPETPC."""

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
    """An `AnyPC` for `Solve`."""

    def __init__(self) -> None:
        self._known: PCInfo | None = None
        self._measured: object = None

    def state(self, ksp: PETSc.KSP) -> State | None:
        front_end = _front_end(ksp.pc)
        return None if front_end is None else front_end.state(ksp)

    def info(self, pc: PETSc.PC, transpose: bool) -> PCInfo:
        present = *map(version, pc.getOperators()), pc.getType(), transpose
        if self._known is None or present != self._measured:
            layout = _layout(pc)
            self._known = PCInfo(layout, measured_inverse_norm(pc, layout, transpose))
            self._measured = present
        # Such a PC may change without our knowing, so nothing is kept from earlier solves.
        return replace(self._known, set_up=object())

    def shared_cache(self) -> None:
        """The KSP keeps its own."""

    def record(self, pc: PETSc.PC, count: int, was_aborted: bool, has_failed: bool) -> bool:
        """Such a PC follows its operator by itself."""
        return False

    def explain_failure(self, pc: PETSc.PC, symptom: str) -> str:
        """Nothing is known of such a PC's blocks."""
        return symptom


def _front_end(pc: PETSc.PC) -> FrontEnd | None:
    settings = read_options(prefix_of(pc), {}).settings
    with suppress(MPETError):  # All unknowns are then one field.
        return front_end_for(pc, settings)
    return None


def _layout(pc: PETSc.PC) -> Layout:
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
    """Return the largest factor by which the PC understates a random error of its operator."""
    with Scope() as scope:
        matrix = pc.getOperators()[0]
        like = scope.own(matrix.createVecRight())
        system = System(pc, PCInfo(layout, 1), like, transpose, scope)
        sizes = system.reduce(1 / system.scales[layout.labels])
        B, A = (Operator(x, x) for x in (system.precondition, system.multiply))
        return estimate_convergence(B @ A, sizes, system.comm, system.null_vectors()).inverse_norm
