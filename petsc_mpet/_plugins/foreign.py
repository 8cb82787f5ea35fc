"""What MPETKSP finds out for itself when its PC is not MPETPC."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from petsc4py import PETSc

from .._condensation import renumbering_for
from .._frontends import front_end_for
from .._krylov import Preconditioning, SolveCache, System
from .._options import read_options
from .._petsc import Scope, diagonal, mpi, prefix_of, trial, version
from .._report import MPETError
from .._system import FrontEnd, Layout, State, layout_by_energies
from .solve import Support


class ForeignPC:
    def __init__(self) -> None:
        self._known: Preconditioning | None = None
        self._measured: object = None

    def _state(self, ksp: PETSc.KSP) -> State | None:
        front_end = _front_end(ksp.pc)
        return None if front_end is None else front_end.state(ksp)

    @contextmanager
    def _support(self, pc: PETSc.PC, transpose: bool) -> Iterator[Support]:
        present = *map(version, pc.getOperators()), pc.getType(), transpose
        if self._known is None or present != self._measured:
            layout = _layout(pc)
            self._known = Preconditioning(layout, _weakness(pc, layout, transpose))
            self._measured = present
        # Such a PC may change without our knowing, so nothing is kept from earlier solves.
        yield Support(self._known, SolveCache())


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
        names, labels = list(front_end.fields.by_name()), front_end.fields.labels()
        with Scope() as scope:
            if renumbering := renumbering_for(pc, front_end, scope):
                labels = renumbering.extend(labels)
    has_entries = matrix.getType().endswith("aij")
    energies = np.abs(diagonal(matrix)) if has_entries else np.zeros(size)
    fixed = np.zeros(size, dtype=bool)
    return layout_by_energies(mpi(matrix), names, labels, energies, fixed, np.ones(size))


def _weakness(pc: PETSc.PC, layout: Layout, transpose: bool) -> float:
    with Scope() as scope:
        matrix = pc.getOperators()[0]
        like = scope.own(matrix.createVecRight())
        system = System(pc, Preconditioning(layout, 1), like, transpose, scope)
        sizes = system.reduce(1 / system.scales[layout.labels])
        return trial(
            lambda error: system.precondition(system.multiply(error)),
            sizes,
            system.null_vectors(),
            system.comm,
        ).inverse_norm
