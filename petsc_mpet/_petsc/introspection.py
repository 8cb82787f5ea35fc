"""Find out how the PC is being called, where PETSc and Firedrake have no public way to ask.

This module has all the code that reads the C call stack, the Python call stack or a private
structure of PETSc. Each function says why that is necessary. None of the functions can make a solve
less accurate than its tolerance: if one is in doubt or finds nothing, the system is solved to that
tolerance, even where a single application of the preconditioner would have been enough.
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
# The number of C stack frames that are read. An iterative method that is further up the stack is
# not seen, so the PC then iterates to the tolerance at every application.
_MAX_FRAMES = 512
_PC_APPLY_FUNCTIONS = {
    *("PCApply", "PCApplyTranspose", "PCMatApply", "PCMatApplyTranspose"),
    *("PCApplySymmetricLeft", "PCApplySymmetricRight", "PCApplyRichardson"),
}
_KSP_SOLVE_FUNCTIONS = {"KSPSolve", "KSPSolveTranspose", "KSPMatSolve", "KSPMatSolveTranspose"}
# A solve that one of these functions calls must return a solution, even if an iterative method is
# running further up the stack. So the search of the stack ends at them.
_NEED_A_SOLUTION = {"SNESSolve", "KSPMonitor", "PCSetUp"}


class Use(Enum):
    """How the caller of a PC will use the vector that the PC returns."""

    CORRECTED = auto()
    """An iterative method, at any level of nesting, applies the PC and corrects its error."""
    FINAL = auto()
    """Only KSPs of type `preonly` apply the PC, so the PC's result is taken as the solution."""
    UNKNOWN = auto()
    """No KSP applies the PC."""


def use_of_the_pc() -> Use:
    """Return how the result of the current application of the PC will be used.

    The answer is read from the C stack. PETSc keeps no link from a KSP or PC to the solver that
    encloses it, and a KSP's nest level stays zero within a split of PCFIELDSPLIT.
    """
    use, iterating = Use.UNKNOWN, None
    for address, caller in pairwise(_stack()):
        name = _symbol(address).name
        if name in _PC_APPLY_FUNCTIONS:
            iterating = caller not in _call_sites_of_preonly()
        elif name in _KSP_SOLVE_FUNCTIONS and iterating is not None:
            if iterating:
                return Use.CORRECTED
            use, iterating = Use.FINAL, None
        elif name in _NEED_A_SOLUTION:
            break
    return use


def is_outermost_set_up() -> bool:
    """Return whether `KSPSetUp` is running for a KSP that is not nested in any PC.

    As in `use_of_the_pc`, only the C stack shows this. A wrong answer only costs a second set-up.
    """
    names = [_symbol(address).name for address in _stack()]
    outside = names[names.index("KSPSetUp") :] if "KSPSetUp" in names else ["PCSetUp"]
    return not any(name in _PC_APPLY_FUNCTIONS or name.startswith("PCSetUp") for name in outside)


def has_petscs_test(ksp: PETSc.KSP) -> bool:
    """Return whether the KSP's convergence test is PETSc's default, or a wrapper of PETSc's own.

    The trust region method of SNES wraps the KSP's test in a function that has no public name. So a
    test counts as such a wrapper if it is in PETSc's library and has no exported symbol.
    """
    test, default = _symbol(convergence_test(ksp)), _symbol(address_of("KSPConvergedDefault"))
    return test.file == default.file and test.name in ("", "KSPConvergedDefault")


def python_callers(module: str = "") -> Iterator[Mapping[str, Any]]:
    """Yield the local variables of each Firedrake function on the Python stack, innermost first.

    Only functions of modules whose name begins with `firedrake.{module}` count. The stack is needed
    because a Firedrake solver gives its KSP no link to its SNES. Nor does the solver record which
    of its options are Firedrake's defaults, or which function has created it.
    """
    for frame, _ in traceback.walk_stack(None):
        if frame.f_globals.get("__name__", "").startswith(f"firedrake.{module}"):
            yield frame.f_locals


def inactive_rows(pc: PETSc.PC) -> NDArray | None:
    """Return the inactive set of `vinewtonrsls` on this rank, or None under any other solver.

    `vinewtonrsls` is the SNES type for bound constraints that solves a reduced system. The inactive
    set has the global numbers of the rows that no bound constrains, which make up that system.
    PETSc stores the set only in a private structure on the PC's DM.
    """
    container, pointer = c_void_p(), c_void_p()
    if pc.getDM():
        call("PetscObjectQuery", pc.getDM(), b"VI", byref(container))
    if not container:
        return None
    call("PetscContainerGetPointer", container, byref(pointer))
    with Scope() as scope:
        rows = scope.own(from_handle(cast(pointer, POINTER(_DMSNESVI))[0].rows))
        return np.array(rows.indices, dtype=int)


class _DMSNESVI(Structure):
    """The first two members of PETSc's private structure `DM_SNESVI`."""

    _fields_ = [("count", Int), ("rows", c_void_p)]


@cache
def _call_sites_of_preonly() -> frozenset[int]:
    """Return the addresses in PETSc's code from which a KSP of type `preonly` applies its PC.

    The functions of `preonly` have no exported symbols. So this function solves a 1×1 system in
    each possible way, with a PC that records the address of its caller.
    """
    sites = set()

    class CallSiteRecorder:
        def apply(self, *arguments: object) -> None:
            stack = pairwise(_stack())
            sites.add(next(by for at, by in stack if _symbol(at).name in _PC_APPLY_FUNCTIONS))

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
        ksp.pc.setPythonContext(CallSiteRecorder())
        vectors = list(map(scope.own, one.createVecs()))
        ksp.solve(*vectors)
        ksp.solveTranspose(*vectors)
        for solve in "matSolve", "matSolveTranspose":
            if hasattr(ksp, solve):
                getattr(ksp, solve)(one, other)
    return frozenset(sites)


def _stack() -> list[int]:
    """Return the return address of each frame of the C stack, innermost first."""
    frames = (c_void_p * _MAX_FRAMES)()
    return [address or 0 for address in frames[: _libc.backtrace(frames, _MAX_FRAMES)]]


class _Symbol(Structure):
    """The structure `Dl_info`, in which `dladdr` returns the library and symbol of an address."""

    _fields_ = [("file", c_char_p), ("base", c_void_p), ("text", c_char_p), ("start", c_void_p)]

    @property
    def name(self) -> str:
        return (self.text or b"").decode()


@cache
def _symbol(address: int | None) -> _Symbol:
    symbol = _Symbol()
    return symbol if _libc.dladdr(c_void_p(address), byref(symbol)) else _Symbol()
