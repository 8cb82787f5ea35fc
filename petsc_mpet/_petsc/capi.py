"""Calls from PETSc's C interface that some or all releases of petsc4py lack."""

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CDLL, byref, c_char_p, c_int, c_int64, c_void_p
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._report import internal_error, is_our_fault, last_line

# Symbols resolve through the extension module to the PETSc that it is linked against.
petsc = CDLL(PETSc.__file__)
Int: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_ERROR_IN_USER_INPUT, _ERROR_IN_LIBRARY, _FIRST_REPORT = 95, 76, 0
_FAILED_INNER_PC = 6


def option_text(name: str) -> str | None:
    """Return an option's whole value: `getString` stops at 1023 characters, `getAll` at a space."""
    value = c_char_p()
    petsc.PetscOptionsFindPair(None, None, f"-{name}".encode(), byref(value), byref(c_int()))
    return None if value.value is None else value.value.decode(errors="replace")


def was_used(name: str) -> bool:
    used = c_int()
    petsc.PetscOptionsUsed(None, name.encode(), byref(used))
    return bool(used.value)


def identity(thing: PETSc.Object) -> int:
    """Return the number that no other object has had."""
    number = c_int64()
    petsc.PetscObjectGetId(c_void_p(thing.handle), byref(number))
    return number.value


def set_failed(pc: PETSc.PC, failed: bool) -> None:
    petsc.PCSetFailedReason(c_void_p(pc.handle), _FAILED_INNER_PC if failed else 0)


def clear_type(kind: str, handle: int) -> None:
    """Take the context from a "PC" or a "KSP"."""
    getattr(petsc, f"{kind}SetType")(c_void_p(handle), b"none" if kind == "PC" else b"preonly")


@contextmanager
def reporting_errors() -> Iterator[None]:
    """Make an exception's message the last line of the `PETSc.Error` that will wrap it."""
    try:
        yield
    except Exception as error:
        if is_our_fault(error):
            fault = internal_error(error)
            _report_error(str(fault), ours=True)
            raise fault from error
        _report_error(last_line(error), ours=False)
        raise


def _report_error(message: str, ours: bool) -> None:
    comm, text = c_void_p(MPI._handleof(MPI.COMM_SELF)), message.replace("%", "%%").encode()
    code = _ERROR_IN_LIBRARY if ours else _ERROR_IN_USER_INPUT
    petsc.PetscError(comm, 0, b"MPETPC", b"petsc_mpet", code, _FIRST_REPORT, text)


def repeated(matrix: PETSc.Mat, count: int) -> PETSc.Mat:
    """Return the matrix ⊗ I as a MAIJ, which stores it once and serves for products alone."""
    made = c_void_p()
    petsc.MatCreateMAIJ(*_handles(matrix), Int(count), byref(made))
    result = from_handle(made.value)
    petsc.MatDestroy(byref(made))
    return result


def from_handle(handle: int | None) -> Any:
    """Return a new reference to an object, which petsc4py takes in only as another's member."""
    holder = PETSc.IS().create(PETSc.COMM_SELF)
    petsc.PetscObjectCompose(*_handles(holder), b"member", c_void_p(handle))
    result = holder.query("member")
    holder.destroy()
    return result


def count_solves(pc: PETSc.PC, ksp: PETSc.KSP, step: int) -> None:
    """Change the count of the PC's open solves by ±1. This calls `preSolve` or `postSolve`."""
    call = petsc.PCPreSolve if step > 0 else petsc.PCPostSolve
    call(*_handles(pc, ksp))


def apply_as_the_ksp_does(ksp: PETSc.KSP, work: list[PETSc.Vec]) -> None:
    """Have PETSc apply the PC or, if the KSP's present solve is transposed, its transpose."""
    if ksp.getPCSide() == PETSc.PC.Side.RIGHT:
        petsc.KSPUnwindPreconditioner(*_handles(ksp, *work[:2]))
    else:
        petsc.KSPInitialResidual(*_handles(ksp, ksp.getSolution(), *work, ksp.getRhs()))


def convergence_test(ksp: PETSc.KSP) -> int | None:
    """Return the function's address."""
    test = c_void_p()
    petsc.KSPGetConvergenceTest(c_void_p(ksp.handle), byref(test), None, None)
    return test.value


def is_monitored(ksp: PETSc.KSP) -> bool:
    context = c_void_p()  # Monitors from options have one, and those from Python do not.
    petsc.KSPGetMonitorContext(c_void_p(ksp.handle), byref(context))
    return bool(context or ksp.getMonitor())


def fewest_iterations(ksp: PETSc.KSP) -> int:
    """Return `ksp_min_it`, which came with PETSc 3.20."""
    count = Int()
    if hasattr(petsc, "KSPGetMinimumIterations"):
        petsc.KSPGetMinimumIterations(c_void_p(ksp.handle), byref(count))
    return count.value


def allow_no_norm(ksp: PETSc.KSP) -> None:
    """Let a KSP accept `ksp_norm_type none`, as its last choice."""
    for side in PETSc.PC.Side.LEFT, PETSc.PC.Side.RIGHT:
        petsc.KSPSetSupportedNorm(c_void_p(ksp.handle), PETSc.KSP.NormType.NONE, side, Int(1))


@contextmanager
def without_diagonal_scaling(ksp: PETSc.KSP) -> Iterator[None]:
    """Suspend `ksp_diagonal_scale`, which went with PETSc 3.26."""
    scaling = c_int()
    if hasattr(petsc, "KSPGetDiagonalScale"):
        petsc.KSPGetDiagonalScale(*_handles(ksp), byref(scaling))
    if scaling:
        petsc.KSPSetDiagonalScale(*_handles(ksp), 0)
    try:
        yield
    finally:
        if scaling:
            petsc.KSPSetDiagonalScale(*_handles(ksp), 1)


def has_failed(pc: PETSc.PC) -> bool:
    """Whether the PC has failed on this rank."""
    reason = c_int()
    getattr(petsc, "PCGetFailedReasonRank", petsc.PCGetFailedReason)(*_handles(pc), byref(reason))
    return bool(reason.value)


def _handles(*things: PETSc.Object) -> list[c_void_p]:
    return [c_void_p(thing.handle) for thing in things]
