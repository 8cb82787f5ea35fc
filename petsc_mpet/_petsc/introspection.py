"""All that is read from the C stack, from Python's, or from a private structure of PETSc's.

Each function says why there is no public way. None of them can make a solve less accurate than
was promised: where one is in doubt, or finds nothing, the system is solved in full.
"""

import traceback
from collections.abc import Iterator, Mapping
from ctypes import CDLL, POINTER, Structure, byref, c_char_p, c_void_p, cast
from enum import Enum, auto
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .capi import Int, address_of, call, convergence_test, from_handle
from .ownership import Scope

_libc = CDLL(None)
# Frames. What lies beyond is not seen, so that a deeper PC solves in full.
_DEEPEST = 512
_APPLICATIONS = {
    *("PCApply", "PCApplyTranspose", "PCMatApply", "PCMatApplyTranspose"),
    *("PCApplySymmetricLeft", "PCApplySymmetricRight", "PCApplyRichardson"),
}
_SOLVES = {"KSPSolve", "KSPSolveTranspose", "KSPMatSolve", "KSPMatSolveTranspose"}
# What is called from these wants a solution, whatever is going on outside them.
_CLIENTS = {"SNESSolve", "KSPMonitor", "PCSetUp"}


class Use(Enum):
    """What becomes of a PC's result."""

    CORRECTED = auto()
    """An iterative method is applying it, at any depth, and will correct it."""
    FINAL = auto()
    """Only `preonly` is applying it, so it is taken for a solution."""
    UNKNOWN = auto()
    """No KSP is applying it."""


def use_of_the_pc() -> Use:
    """PETSc links no KSP or PC to the one outside it, and its nest level stays zero in a split."""
    use, iterating = Use.UNKNOWN, None
    for address, caller in pairwise(_stack()):
        name = _symbol(address).name
        if name in _APPLICATIONS:
            iterating = caller not in _call_sites_of_preonly()
        elif name in _SOLVES and iterating is not None:
            if iterating:
                return Use.CORRECTED
            use, iterating = Use.FINAL, None
        elif name in _CLIENTS:
            break
    return use


def is_outermost_set_up() -> bool:
    """Whether a KSP that is within no PC is being set up. This only saves a second set-up."""
    names = [_symbol(address).name for address in _stack()]
    outside = names[names.index("KSPSetUp") :] if "KSPSetUp" in names else ["PCSetUp"]
    return not any(name in _APPLICATIONS or name.startswith("PCSetUp") for name in outside)


def has_petscs_test(ksp: PETSc.KSP) -> bool:
    """Whether the convergence test is the default, or one that PETSc has wrapped round a test.

    The trust region method does that, with a function that has no public name.
    """
    test, default = _symbol(convergence_test(ksp)), _symbol(address_of("KSPConvergedDefault"))
    return test.file == default.file and test.name in ("", "KSPConvergedDefault")


def python_callers(module: str = "") -> Iterator[Mapping[str, Any]]:
    """Yield the variables of each function in `firedrake.` + module that has led here.

    A Firedrake solver gives its KSP no link to its SNES, and keeps no record of which of its
    options are its own defaults, or of who has made it.
    """
    for frame, _ in traceback.walk_stack(None):
        if frame.f_globals.get("__name__", "").startswith(f"firedrake.{module}"):
            yield frame.f_locals


def inactive_rows(pc: PETSc.PC) -> NDArray | None:
    """Return this rank's rows that `vinewtonrsls` has kept, which it notes on the DM alone."""
    container, pointer = c_void_p(), c_void_p()
    if pc.getDM():
        call("PetscObjectQuery", pc.getDM(), b"VI", byref(container))
    if not container:
        return None
    call("PetscContainerGetPointer", container, byref(pointer))
    with Scope() as scope:
        rows = scope.own(from_handle(cast(pointer, POINTER(_Inactive))[0].rows))
        return np.array(rows.indices, dtype=int)


class _Inactive(Structure):
    """How PETSc's DM_SNESVI begins."""

    _fields_ = [("count", Int), ("rows", c_void_p)]


@cache
def _call_sites_of_preonly() -> frozenset[int]:
    """Its functions have no public names, so let it apply a PC that looks who is calling."""
    sites = set()

    class Listener:
        def apply(self, *arguments: object) -> None:
            stack = pairwise(_stack())
            sites.add(next(by for at, by in stack if _symbol(at).name in _APPLICATIONS))

        applyTranspose = matApply = matApplyTranspose = apply

    with Scope() as scope:
        one, other = (
            scope.own(PETSc.Mat().createDense(1, array=np.ones(1), comm=PETSc.COMM_SELF))
            for _ in range(2)
        )
        ksp = scope.own(PETSc.KSP().create(PETSc.COMM_SELF))
        ksp.setType("preonly")
        ksp.setOperators(one)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Listener())
        vectors = list(map(scope.own, one.createVecs()))
        ksp.solve(*vectors)
        ksp.solveTranspose(*vectors)
        for solve in "matSolve", "matSolveTranspose":
            if hasattr(ksp, solve):
                getattr(ksp, solve)(one, other)
    return frozenset(sites)


def _stack() -> list[int]:
    """Return where each C function that has led here will go on, from the inside out."""
    frames = (c_void_p * _DEEPEST)()
    return [address or 0 for address in frames[: _libc.backtrace(frames, _DEEPEST)]]


class _Symbol(Structure):
    _fields_ = [("file", c_char_p), ("base", c_void_p), ("text", c_char_p), ("start", c_void_p)]

    @property
    def name(self) -> str:
        return (self.text or b"").decode()


@cache
def _symbol(address: int | None) -> _Symbol:
    symbol = _Symbol()
    return symbol if _libc.dladdr(c_void_p(address), byref(symbol)) else _Symbol()
