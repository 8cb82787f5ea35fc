"""Two calls from PETSc's C interface that petsc4py does not offer."""

from ctypes import CDLL, byref, c_char_p, c_int, c_void_p

from mpi4py import MPI
from petsc4py import PETSc

# Symbols resolve through the extension module to the PETSc that it is linked against.
_petsc = CDLL(PETSc.__file__)
_ERROR_IN_USER_INPUT, _FIRST_REPORT = 95, 0


def option_text(name: str) -> str | None:
    """Return an option's whole value: `getString` stops at 1023 characters, `getAll` at a space."""
    value = c_char_p()
    _petsc.PetscOptionsFindPair(None, None, f"-{name}".encode(), byref(value), byref(c_int()))
    return None if value.value is None else value.value.decode(errors="replace")


def report_error(message: str) -> None:
    """Make `message` the last line of the `PETSc.Error` that wraps a Python exception."""
    comm, text = c_void_p(MPI._handleof(MPI.COMM_SELF)), message.replace("%", "%%").encode()
    _petsc.PetscError(comm, 0, b"MPETPC", b"petsc_mpet", _ERROR_IN_USER_INPUT, _FIRST_REPORT, text)
