"""Who has called the PC: a program, a SNES, or another preconditioner.

PETSc does not say. Its nest level stays zero in a field split, and a Python PC may make its own
KSP without any link to the outer one. The C stack has the answer in every case.
"""

from ctypes import CDLL, Structure, byref, c_char_p, c_void_p
from enum import Enum, auto
from functools import cache

_libc = CDLL(None)
_DEEPEST = 512


class Caller(Enum):
    PROGRAM = auto()
    SNES = auto()
    PRECONDITIONER = auto()


def caller_of_ksp() -> Caller | None:
    """Return what has started the innermost KSP's solve or set-up; None if no KSP is at work."""
    in_ksp = False
    for name in _stack():
        if name.startswith(("KSPSolve", "KSPMatSolve", "KSPSetUp")):
            in_ksp = True
        elif in_ksp and name.endswith("Monitor"):
            break
        elif in_ksp and name.startswith(("PCApply", "PCMatApply", "PCSetUp")):
            return Caller.PRECONDITIONER
        elif in_ksp and name == "SNESSolve":
            return Caller.SNES
    return Caller.PROGRAM if in_ksp else None


def in_mat_solve() -> bool:
    """Whether the innermost KSP is solving for a matrix of right-hand sides."""
    solves = (name for name in _stack() if name.startswith(("KSPSolve", "KSPMatSolve")))
    return next(solves, "").startswith("KSPMatSolve")


def _stack() -> list[str]:
    frames = (c_void_p * _DEEPEST)()
    return list(map(_function_at, frames[: _libc.backtrace(frames, _DEEPEST)]))


class _Symbol(Structure):
    _fields_ = [("file", c_char_p), ("base", c_void_p), ("name", c_char_p), ("start", c_void_p)]


@cache
def _function_at(address: int) -> str:
    symbol = _Symbol()
    _libc.dladdr(c_void_p(address), byref(symbol))
    return (symbol.name or b"").decode()
