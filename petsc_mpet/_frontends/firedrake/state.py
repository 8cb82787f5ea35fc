"""The state from which a Firedrake solver will subtract its KSP's solution."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import anywhere, mpi, option_text, read, snes_iterate, write
from ..._system import State
from .versions import affine_function, current_state, solver_context


def snes_state(pc: PETSc.PC) -> State | None:
    solver, matrix = solver_context(pc), pc.getOperators()[1]
    if solver is None:
        return None
    function, residual = current_state(solver), affine_function(solver)
    values = _values(function)
    if anywhere(mpi(pc), len(values) != matrix.getLocalSize()[0]):  # Some are at their bounds.
        return None
    final = option_text((pc.getOptionsPrefix() or "") + "snes_type") == "ksponly"
    iterate = snes_iterate(matrix)
    if not (final and residual and iterate):
        return State(values, final, None)

    def replace(new: NDArray) -> NDArray:
        write(new, iterate)
        with function.dat.vec_wo as vector:
            write(new, vector)
        return _values(residual())

    stale = anywhere(mpi(pc), not np.array_equal(read(iterate), values))
    return State(values, final, None if stale else replace)


def _values(function: Any) -> NDArray:
    with function.dat.vec_ro as vector:
        return read(vector).copy()
