"""Calls from PETSc's C interface that some or all releases of petsc4py lack."""

from ctypes import (
    CDLL,
    POINTER,
    Structure,
    byref,
    c_char_p,
    c_double,
    c_int,
    c_int64,
    c_void_p,
    cast,
)
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

# Symbols resolve through the extension module to the PETSc that it is linked against.
_petsc = CDLL(PETSc.__file__)
_Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_ERROR_IN_USER_INPUT, _ERROR_IN_LIBRARY, _FIRST_REPORT = 95, 76, 0
_FAILED_INNER_PC = 6


class _Inactive(Structure):
    """How PETSc's DM_SNESVI begins."""

    _fields_ = [("count", _Int), ("rows", c_void_p)]


def option_text(name: str) -> str | None:
    """Return an option's whole value: `getString` stops at 1023 characters, `getAll` at a space."""
    value = c_char_p()
    _petsc.PetscOptionsFindPair(None, None, f"-{name}".encode(), byref(value), byref(c_int()))
    return None if value.value is None else value.value.decode(errors="replace")


def was_used(name: str) -> bool:
    used = c_int()
    _petsc.PetscOptionsUsed(None, name.encode(), byref(used))
    return bool(used.value)


def identity(thing: PETSc.Object) -> int:
    """Return the number that no other object has had."""
    number = c_int64()
    _petsc.PetscObjectGetId(c_void_p(thing.handle), byref(number))
    return number.value


def set_failed(pc: PETSc.PC, failed: bool) -> None:
    _petsc.PCSetFailedReason(c_void_p(pc.handle), _FAILED_INNER_PC if failed else 0)


def clear_type(pc_handle: int) -> None:
    _petsc.PCSetType(c_void_p(pc_handle), b"none")


def report_error(message: str, ours: bool) -> None:
    """Make `message` the last line of the `PETSc.Error` that wraps a Python exception."""
    comm, text = c_void_p(MPI._handleof(MPI.COMM_SELF)), message.replace("%", "%%").encode()
    code = _ERROR_IN_LIBRARY if ours else _ERROR_IN_USER_INPUT
    _petsc.PetscError(comm, 0, b"MPETPC", b"petsc_mpet", code, _FIRST_REPORT, text)


def eliminate_zeros(matrix: PETSc.Mat) -> bool:
    """Drop stored zeros, except on the diagonal. Return whether PETSc can: from 3.20."""
    if able := PETSc.Sys.getVersion() >= (3, 20):
        _petsc.MatEliminateZeros(c_void_p(matrix.handle), 1)
    return able


def inactive_rows(pc: PETSc.PC) -> NDArray | None:
    """Return this rank's rows that `vinewtonrsls` has kept, which it notes on the DM alone."""
    container, pointer = c_void_p(), c_void_p()
    if pc.getDM():
        _petsc.PetscObjectQuery(c_void_p(pc.getDM().handle), b"VI", byref(container))
    if not container:
        return None
    _petsc.PetscContainerGetPointer(container, byref(pointer))
    rows, count, indices = cast(pointer, POINTER(_Inactive))[0].rows, _Int(), POINTER(_Int)()
    _petsc.ISGetLocalSize(c_void_p(rows), byref(count))
    _petsc.ISGetIndices(c_void_p(rows), byref(indices))
    found = np.array(indices[: count.value], dtype=int)
    _petsc.ISRestoreIndices(c_void_p(rows), byref(indices))
    return found


def end_solve(pc: PETSc.PC, ksp: PETSc.KSP) -> None:
    """Call PCPostSolve, which an error skips. PETSc refuses a third solve that lacks it."""
    _petsc.PCPostSolve(c_void_p(pc.handle), c_void_p(ksp.handle))


def has_default_test(ksp: PETSc.KSP) -> bool:
    test = c_void_p()
    _petsc.KSPGetConvergenceTest(c_void_p(ksp.handle), byref(test), None, None)
    return test.value == cast(_petsc.KSPConvergedDefault, c_void_p).value


class DefaultTest:
    """PETSc's convergence test with its settings, taken out of a KSP until `restore`."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self._ksp, self._handle = ksp, c_void_p(ksp.handle)
        self._parts = c_void_p(), c_void_p(), c_void_p()
        _petsc.KSPGetAndClearConvergenceTest(self._handle, *map(byref, self._parts))

    def __call__(self, iteration: int, norm: float) -> int:
        count, reason = _Int(iteration), c_int()
        arguments = self._handle, count, c_double(norm), byref(reason), self._parts[1]
        if code := _petsc.KSPConvergedDefault(*arguments):
            raise PETSc.Error(code)
        return reason.value

    def restore(self) -> None:
        self._ksp.setConvergenceTest(None)
        _petsc.KSPSetConvergenceTest(self._handle, *self._parts)
