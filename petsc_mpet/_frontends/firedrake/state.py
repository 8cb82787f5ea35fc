"""The state from which a Firedrake solver will subtract its KSP's solution."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import Caller, anywhere, caller_of_ksp, mpi, read, snes_iterate, write
from ..._system import State
from .versions import affine_function, current_state, running_snes, solver_context


def snes_state(pc: PETSc.PC) -> State | None:
    solver, matrix = solver_context(pc), pc.getOperators()[1]
    snes = running_snes(solver) if solver and caller_of_ksp() is Caller.SNES else None
    if snes is None:
        return None
    function, residual = current_state(solver), affine_function(solver)
    values = _values(function)
    if anywhere(mpi(pc), len(values) != matrix.getLocalSize()[0]):  # Some are at their bounds.
        return None
    state, iterate = State.of(snes, values), snes_iterate(matrix)
    if state.newton or not (residual and iterate):
        return state

    def replace(new: NDArray) -> NDArray:
        write(new, iterate)
        with function.dat.vec_wo as vector:
            write(new, vector)
        return _values(residual())

    stale = anywhere(mpi(pc), not np.array_equal(read(iterate), values))
    return state if stale else State(values, None, replace)


def _values(function: Any) -> NDArray:
    with function.dat.vec_ro as vector:
        return read(vector).copy()
