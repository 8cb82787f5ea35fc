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

from .._kernels import Entries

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


def clear_type(kind: str, handle: int) -> None:
    """Take the context from a "PC" or a "KSP"."""
    getattr(_petsc, f"{kind}SetType")(c_void_p(handle), b"none" if kind == "PC" else b"preonly")


def report_error(message: str, ours: bool) -> None:
    """Make `message` the last line of the `PETSc.Error` that wraps a Python exception."""
    comm, text = c_void_p(MPI._handleof(MPI.COMM_SELF)), message.replace("%", "%%").encode()
    code = _ERROR_IN_LIBRARY if ours else _ERROR_IN_USER_INPUT
    _petsc.PetscError(comm, 0, b"MPETPC", b"petsc_mpet", code, _FIRST_REPORT, text)


def entries_within_rank(matrix: PETSc.Mat) -> Entries:
    """Return an AIJ matrix's own arrays for this rank's columns, to read while it is unchanged."""
    return _entries(_halves(matrix)[0] if matrix.getType() == "mpiaij" else _handles(matrix)[0])[0]


def entries_between_ranks(matrix: PETSc.Mat) -> tuple[Entries, NDArray]:
    """Return those for the other ranks' columns, and the global numbers of these."""
    _, half, ghosts = _halves(matrix)
    entries, width = _entries(half)
    return entries, _viewed(ghosts, width)


def _halves(matrix: PETSc.Mat) -> tuple[c_void_p, c_void_p, Any]:
    found = c_void_p(), c_void_p(), POINTER(_Int)()
    _petsc.MatMPIAIJGetSeqAIJ(*_handles(matrix), *map(byref, found))
    return found


def _entries(sequential: c_void_p) -> tuple[Entries, int]:
    height, width = _Int(), _Int()
    starts, columns, values = found = POINTER(_Int)(), POINTER(_Int)(), POINTER(c_double)()
    _petsc.MatGetLocalSize(sequential, byref(height), byref(width))
    _petsc.MatSeqAIJGetCSRAndMemType(sequential, *map(byref, found), None)
    count = starts[height.value]
    arrays = _viewed(starts, height.value + 1), _viewed(columns, count), _viewed(values, count)
    return Entries(*arrays), width.value


def _viewed(pointer: Any, count: int) -> NDArray:
    return np.ctypeslib.as_array(pointer, (count,)) if count else np.empty(0, pointer._type_)


def repeated(matrix: PETSc.Mat, count: int) -> PETSc.Mat:
    """Return the matrix ⊗ I as a MAIJ, which stores it once and serves for products alone."""
    made = c_void_p()
    _petsc.MatCreateMAIJ(*_handles(matrix), _Int(count), byref(made))
    # petsc4py takes in an object from C only as one that is composed with another.
    holder = PETSc.IS().create(matrix.comm)
    _petsc.PetscObjectCompose(*_handles(holder), b"made", made)
    result = holder.query("made")
    holder.destroy()
    _petsc.MatDestroy(byref(made))
    return result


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


def count_solves(pc: PETSc.PC, ksp: PETSc.KSP, step: int) -> None:
    """Change the count of the PC's open solves by ±1. This calls `preSolve` or `postSolve`."""
    call = _petsc.PCPreSolve if step > 0 else _petsc.PCPostSolve
    call(*_handles(pc, ksp))


def apply_as_the_ksp_does(ksp: PETSc.KSP, work: list[PETSc.Vec]) -> None:
    """Have PETSc apply the PC or, if the KSP's present solve is transposed, its transpose."""
    if ksp.getPCSide() == PETSc.PC.Side.RIGHT:
        _petsc.KSPUnwindPreconditioner(*_handles(ksp, *work[:2]))
    else:
        _petsc.KSPInitialResidual(*_handles(ksp, ksp.getSolution(), *work, ksp.getRhs()))


def has_default_test(ksp: PETSc.KSP) -> bool:
    test = c_void_p()
    _petsc.KSPGetConvergenceTest(c_void_p(ksp.handle), byref(test), None, None)
    return test.value == cast(_petsc.KSPConvergedDefault, c_void_p).value


def is_monitored(ksp: PETSc.KSP) -> bool:
    context = c_void_p()  # Monitors from options have one, and those from Python do not.
    _petsc.KSPGetMonitorContext(c_void_p(ksp.handle), byref(context))
    return bool(context or ksp.getMonitor())


def fewest_iterations(ksp: PETSc.KSP) -> int:
    """Return `ksp_min_it`, which came with PETSc 3.20."""
    count = _Int()
    if hasattr(_petsc, "KSPGetMinimumIterations"):
        _petsc.KSPGetMinimumIterations(c_void_p(ksp.handle), byref(count))
    return count.value


def allow_no_norm(ksp: PETSc.KSP) -> None:
    """Let a KSP accept `ksp_norm_type none`, as its last choice."""
    norm, left = PETSc.KSP.NormType.NONE, PETSc.PC.Side.LEFT
    _petsc.KSPSetSupportedNorm(c_void_p(ksp.handle), norm, left, _Int(1))


def has_failed(pc: PETSc.PC) -> bool:
    """Whether the PC has failed on this rank."""
    reason = c_int()
    getattr(_petsc, "PCGetFailedReasonRank", _petsc.PCGetFailedReason)(*_handles(pc), byref(reason))
    return bool(reason.value)


def _handles(*things: PETSc.Object) -> list[c_void_p]:
    return [c_void_p(thing.handle) for thing in things]
