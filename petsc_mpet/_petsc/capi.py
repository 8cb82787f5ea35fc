"""Calls to PETSc's C interface through ctypes, for functions that petsc4py lacks.

Some of the functions are missing only from older releases of petsc4py. The calls go through `call`,
which turns a nonzero return code into a `PETSc.Error`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CDLL, byref, c_char_p, c_int, c_int64, c_void_p, cast
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._report import explained, is_our_fault, lacks_memory, last_line

# Opening petsc4py's extension module finds the symbols of the PETSc library that the module is
# linked against.
_library = CDLL(PETSc.__file__)
Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)

# The values of these constants in PETSc's headers.
_PETSC_ERR_USER_INPUT, _PETSC_ERR_LIB, _PETSC_ERROR_INITIAL = 95, 76, 0
_PC_SUBPC_ERROR = 6


def call(name: str, *arguments: Any) -> None:
    """Call the PETSc function `name`, and raise `PETSc.Error` if it returns an error code.

    Arguments that are petsc4py objects are passed as their C handles.
    """
    passed = [c_void_p(x.handle) if isinstance(x, PETSc.Object) else x for x in arguments]
    if code := getattr(_library, name)(*passed):
        raise PETSc.Error(code)


def address_of(name: str) -> int | None:
    """Return the address of a function of PETSc, or None if this release lacks the function."""
    return cast(getattr(_library, name), c_void_p).value if hasattr(_library, name) else None


def _result(name: str, kind: Any, *arguments: Any) -> Any:
    """Call a PETSc getter, and return the value of ctypes type `kind` in its last argument."""
    call(name, *arguments, byref(result := kind()))
    return result.value


def option_text(name: str) -> str | None:
    """Return the complete value of an option, or None if the option is unset or has no value.

    petsc4py truncates values: `getString` at 1023 characters, and `getAll` at the first space.
    """
    value = c_char_p()
    call("PetscOptionsFindPair", None, None, f"-{name}".encode(), byref(value), byref(c_int()))
    return None if value.value is None else value.value.decode(errors="replace")


def was_used(name: str) -> bool:
    """Return whether anything has read the option with exactly this name."""
    if hasattr(PETSc.Options, "used"):
        return PETSc.Options().used(name)
    return bool(_result("PetscOptionsUsed", c_int, None, name.encode()))


def identity(thing: PETSc.Object) -> int:
    """Return the object's PETSc id, which no other object on this rank has or will have."""
    return thing.getId() if hasattr(thing, "getId") else _result("PetscObjectGetId", c_int64, thing)


def set_failed(pc: PETSc.PC, failed: bool) -> None:
    """Set the PC's failed reason to "an inner PC has failed", or clear the reason."""
    reason = _PC_SUBPC_ERROR if failed else 0
    if hasattr(pc, "setFailedReason"):
        pc.setFailedReason(reason)
    else:
        call("PCSetFailedReason", pc, reason)


def has_failed(pc: PETSc.PC) -> bool:
    """Return whether the PC has failed on this rank."""
    # Where this function exists, `PCGetFailedReason` is collective.
    if address_of("PCGetFailedReasonRank"):
        return bool(_result("PCGetFailedReasonRank", c_int, pc))
    return bool(pc.getFailedReason())


def is_reused(pc: PETSc.PC) -> bool:
    """Return whether `ksp_reuse_preconditioner` or a SNES's lagging makes PETSc skip `PCSetUp`."""
    return bool(_result("PCGetReusePreconditioner", c_int, pc))


def clear_type(kind: str, handle: int) -> None:
    """Change the type of a "PC" or "KSP" (the `kind`), so that it releases its Python context."""
    call(f"{kind}SetType", c_void_p(handle), b"none" if kind == "PC" else b"preonly")


@contextmanager
def reporting_errors(calls_the_user: bool = False) -> Iterator[None]:
    """Pass the message of an exception in the `with` block to PETSc's error handler.

    petsc4py wraps an exception from a Python callback in a `PETSc.Error`. With this context
    manager, the last line of that error is the exception's message. A failed allocation or a bug in
    this package is raised as an exception that explains it (see `_report.explained`).

    Set `calls_the_user` if the block runs user code, such as monitors. Only a failed allocation is
    then reported, and all other exceptions pass unchanged.
    """
    try:
        yield
    except Exception as error:
        if calls_the_user and not lacks_memory(error):
            raise
        code = _PETSC_ERR_LIB if is_our_fault(error) else _PETSC_ERR_USER_INPUT
        reported = explained(error)
        text = last_line(reported).replace("%", "%%").encode()
        comm = c_void_p(MPI._handleof(MPI.COMM_SELF))
        # `PetscError` returns the code that it is given, which `call` would take for a failure.
        _library.PetscError(comm, 0, b"MPETPC", b"petsc_mpet", code, _PETSC_ERROR_INITIAL, text)
        if reported is error:
            raise
        raise reported from error


@contextmanager
def restoring_locks(*vectors: PETSc.Vec) -> Iterator[None]:
    """If the `with` block raises, release one read lock on each of `vectors` that is locked.

    `KSPSolve` locks the right-hand side, and `PCApply` locks its input. After an error PETSc skips
    the unlocking, so the caller's next write to the vector would fail.
    """
    try:
        yield
    except BaseException:
        for vector in vectors:
            if address_of("VecLockGet") and _result("VecLockGet", Int, vector) > 0:
                call("VecLockReadPop", vector)
        raise


def repeated(matrix: PETSc.Mat, count: int) -> PETSc.Mat:
    """Return the Kronecker product of `matrix` and the identity of size `count`, as a MATMAIJ.

    That format stores `matrix` only once, and supports products but no access to the entries.
    """
    call("MatCreateMAIJ", matrix, Int(count), byref(made := c_void_p()))
    result = from_handle(made.value)
    call("MatDestroy", byref(made))
    return result


def from_handle(handle: int | None) -> Any:
    """Return a petsc4py object that holds a new reference to the PETSc object with this C handle.

    petsc4py has no constructor from a handle, so the object is composed with a temporary index set
    and then queried from it.
    """
    holder = PETSc.IS().create(PETSc.COMM_SELF)
    call("PetscObjectCompose", holder, b"member", c_void_p(handle))
    result = holder.query("member")
    holder.destroy()
    return result


def count_solves(pc: PETSc.PC, ksp: PETSc.KSP, step: int) -> None:
    """Change PETSc's count of the solves in progress on this PC by `step`, which is +1 or −1.

    Only `PCPreSolve` and `PCPostSolve` change that count. So as a side effect, this function calls
    the `preSolve` or `postSolve` method of the PC's Python context.
    """
    call("PCPreSolve" if step > 0 else "PCPostSolve", pc, ksp)


def apply_as_the_ksp_does(ksp: PETSc.KSP, work: list[PETSc.Vec]) -> None:
    """Make PETSc apply the KSP's PC, or the PC's transpose if the current solve is transposed.

    The PC can thereby find out whether it is within `KSPSolveTranspose`. `work` has three vectors,
    which are overwritten.
    """
    if ksp.getPCSide() == PETSc.PC.Side.RIGHT:
        call("KSPUnwindPreconditioner", ksp, *work[:2])
    else:
        call("KSPInitialResidual", ksp, ksp.getSolution(), *work, ksp.getRhs())


def convergence_test(ksp: PETSc.KSP) -> int | None:
    """Return the address of the C function that is the KSP's convergence test."""
    call("KSPGetConvergenceTest", ksp, byref(test := c_void_p()), None, None)
    return test.value


def is_monitored(ksp: PETSc.KSP) -> bool:
    """Return whether the KSP has a monitor on this rank."""
    # A monitor that was set by an option has a C context. A monitor from Python has none, and
    # `getMonitor` lists it.
    return bool(_result("KSPGetMonitorContext", c_void_p, ksp) or ksp.getMonitor())


def fewest_iterations(ksp: PETSc.KSP) -> int:
    """Return the value of `ksp_min_it`, or 0 before PETSc 3.20, which introduced that option."""
    name = "KSPGetMinimumIterations"
    return _result(name, Int, ksp) if address_of(name) else 0


def allow_no_norm(ksp: PETSc.KSP) -> None:
    """Let a KSP accept `ksp_norm_type none`, with the lowest priority among its norm types."""
    for side in PETSc.PC.Side.LEFT, PETSc.PC.Side.RIGHT:
        call("KSPSetSupportedNorm", ksp, PETSc.KSP.NormType.NONE, side, Int(1))


@contextmanager
def without_diagonal_scaling(ksp: PETSc.KSP) -> Iterator[None]:
    """Turn `ksp_diagonal_scale` off within the `with` block. PETSc 3.26 has no such option."""
    name = "KSPGetDiagonalScale"
    if scaling := address_of(name) and _result(name, c_int, ksp):
        call("KSPSetDiagonalScale", ksp, 0)
    try:
        yield
    finally:
        if scaling:
            call("KSPSetDiagonalScale", ksp, 1)
