"""Calls to PETSc's C interface, for functions that some or all releases of petsc4py lack."""

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CDLL, byref, c_char_p, c_int, c_int64, c_void_p, cast
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._report import explained, is_our_fault, lacks_memory, last_line

# Symbols resolve through the extension module to the PETSc that it is linked against.
_library = CDLL(PETSc.__file__)
Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)

_ERROR_IN_USER_INPUT, _ERROR_IN_LIBRARY, _FIRST_REPORT = 95, 76, 0
_FAILED_INNER_PC = 6


def call(name: str, *arguments: Any) -> None:
    """Call a function of PETSc, and raise its error code. petsc4py's objects become handles."""
    passed = [c_void_p(x.handle) if isinstance(x, PETSc.Object) else x for x in arguments]
    if code := getattr(_library, name)(*passed):
        raise PETSc.Error(code)


def address_of(name: str) -> int | None:
    """Return the address of a function of PETSc, or None if this release lacks the function."""
    return cast(getattr(_library, name), c_void_p).value if hasattr(_library, name) else None


def _result(name: str, kind: Any, *arguments: Any) -> Any:
    """Return the value of this C type that a function writes to its last argument."""
    call(name, *arguments, byref(result := kind()))
    return result.value


def option_text(name: str) -> str | None:
    """Return an option's whole value: `getString` stops at 1023 characters, `getAll` at a space."""
    value = c_char_p()
    call("PetscOptionsFindPair", None, None, f"-{name}".encode(), byref(value), byref(c_int()))
    return None if value.value is None else value.value.decode(errors="replace")


def was_used(name: str) -> bool:
    """Return whether anything has read the option with exactly this name."""
    if hasattr(PETSc.Options, "used"):
        return PETSc.Options().used(name)
    return bool(_result("PetscOptionsUsed", c_int, None, name.encode()))


def identity(thing: PETSc.Object) -> int:
    """Return the number that PETSc has given to this object, and to no other on this rank."""
    return thing.getId() if hasattr(thing, "getId") else _result("PetscObjectGetId", c_int64, thing)


def set_failed(pc: PETSc.PC, failed: bool) -> None:
    reason = _FAILED_INNER_PC if failed else 0
    if hasattr(pc, "setFailedReason"):
        pc.setFailedReason(reason)
    else:
        call("PCSetFailedReason", pc, reason)


def has_failed(pc: PETSc.PC) -> bool:
    """Return whether the PC has failed on this rank."""
    if address_of("PCGetFailedReasonRank"):  # In these releases the plain getter is collective.
        return bool(_result("PCGetFailedReasonRank", c_int, pc))
    return bool(pc.getFailedReason())


def is_reused(pc: PETSc.PC) -> bool:
    """Return whether `ksp_reuse_preconditioner` or a SNES's lagging keeps the PC from a set-up."""
    return bool(_result("PCGetReusePreconditioner", c_int, pc))


def clear_type(kind: str, handle: int) -> None:
    """Take the Python context from a "PC" or a "KSP"."""
    call(f"{kind}SetType", c_void_p(handle), b"none" if kind == "PC" else b"preonly")


@contextmanager
def reporting_errors(calls_the_user: bool = False) -> Iterator[None]:
    """Make an exception's message the last line of the `PETSc.Error` that will wrap it.

    If the block `calls_the_user`, as it does through monitors, only a lack of memory is reported.
    """
    try:
        yield
    except Exception as error:
        if calls_the_user and not lacks_memory(error):
            raise
        code = _ERROR_IN_LIBRARY if is_our_fault(error) else _ERROR_IN_USER_INPUT
        reported = explained(error)
        text = last_line(reported).replace("%", "%%").encode()
        comm = c_void_p(MPI._handleof(MPI.COMM_SELF))
        # This function returns the code that it is given, and has no failure of its own.
        _library.PetscError(comm, 0, b"MPETPC", b"petsc_mpet", code, _FIRST_REPORT, text)
        if reported is error:
            raise
        raise reported from error


@contextmanager
def restoring_locks(*vectors: PETSc.Vec) -> Iterator[None]:
    """After an exception, release one read lock of each vector that has any.

    `KSPSolve` locks the right-hand side and `PCApply` its input. An error skips the unlocking, and
    the caller's next write to the vector would fail.
    """
    try:
        yield
    except BaseException:
        for vector in vectors:
            if address_of("VecLockGet") and _result("VecLockGet", Int, vector) > 0:
                call("VecLockReadPop", vector)
        raise


def repeated(matrix: PETSc.Mat, count: int) -> PETSc.Mat:
    """Return the matrix ⊗ I as a MAIJ, which stores the matrix once and supports products alone."""
    call("MatCreateMAIJ", matrix, Int(count), byref(made := c_void_p()))
    result = from_handle(made.value)
    call("MatDestroy", byref(made))
    return result


def from_handle(handle: int | None) -> Any:
    """Return a new reference to an object. petsc4py wraps a handle only as another's member."""
    holder = PETSc.IS().create(PETSc.COMM_SELF)
    call("PetscObjectCompose", holder, b"member", c_void_p(handle))
    result = holder.query("member")
    holder.destroy()
    return result


def count_solves(pc: PETSc.PC, ksp: PETSc.KSP, step: int) -> None:
    """Change the count of the PC's open solves by ±1. This calls `preSolve` or `postSolve`."""
    call("PCPreSolve" if step > 0 else "PCPostSolve", pc, ksp)


def apply_as_the_ksp_does(ksp: PETSc.KSP, work: list[PETSc.Vec]) -> None:
    """Have PETSc apply the PC or, if the KSP's present solve is transposed, its transpose."""
    if ksp.getPCSide() == PETSc.PC.Side.RIGHT:
        call("KSPUnwindPreconditioner", ksp, *work[:2])
    else:
        call("KSPInitialResidual", ksp, ksp.getSolution(), *work, ksp.getRhs())


def convergence_test(ksp: PETSc.KSP) -> int | None:
    """Return the address of the KSP's convergence test."""
    call("KSPGetConvergenceTest", ksp, byref(test := c_void_p()), None, None)
    return test.value


def is_monitored(ksp: PETSc.KSP) -> bool:
    """Return whether the KSP has a monitor on this rank."""
    # Monitors from options have a context, and those from Python do not.
    return bool(_result("KSPGetMonitorContext", c_void_p, ksp) or ksp.getMonitor())


def fewest_iterations(ksp: PETSc.KSP) -> int:
    """Return `ksp_min_it`, which came with PETSc 3.20."""
    name = "KSPGetMinimumIterations"
    return _result(name, Int, ksp) if address_of(name) else 0


def allow_no_norm(ksp: PETSc.KSP) -> None:
    """Let a KSP accept `ksp_norm_type none`, as its last choice."""
    for side in PETSc.PC.Side.LEFT, PETSc.PC.Side.RIGHT:
        call("KSPSetSupportedNorm", ksp, PETSc.KSP.NormType.NONE, side, Int(1))


@contextmanager
def without_diagonal_scaling(ksp: PETSc.KSP) -> Iterator[None]:
    """Suspend `ksp_diagonal_scale`, which PETSc 3.26 has removed."""
    name = "KSPGetDiagonalScale"
    if scaling := address_of(name) and _result(name, c_int, ksp):
        call("KSPSetDiagonalScale", ksp, 0)
    try:
        yield
    finally:
        if scaling:
            call("KSPSetDiagonalScale", ksp, 1)
