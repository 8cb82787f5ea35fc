"""Loading the compiled C kernels, and calling them through ctypes with numbers and numpy arrays."""

import os
import platform
import tempfile
from collections.abc import Callable
from ctypes import CDLL, c_double, c_int64, c_void_p
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .building import built


def call(name: str, signature: str, *arguments: Any) -> None:
    """Call the C function `name`, after checking and converting the arguments.

    `signature` has one word for each argument: "int" for an int64_t, "real" for a double, or a
    numpy type code such as "f8" for a contiguous array. None in place of an array passes NULL.
    """
    passed = [convert(x) for convert, x in zip(_converters(signature), arguments, strict=True)]
    getattr(load_kernels(), name)(*passed)


def require(holds: object, what: str) -> None:
    """Raise ValueError unless the condition `holds`. `what` completes "A kernel needs ...".

    The C functions do not check the sizes of their arrays, so each Python wrapper does.
    """
    if not holds:
        raise ValueError(f"A kernel needs {what}.")


@cache
def _converters(signature: str) -> list[Callable[[Any], Any]]:
    numbers: dict[str, Any] = {"int": lambda value: c_int64(int(value)), "real": c_double}
    return [numbers.get(kind) or partial(_address, np.dtype(kind)) for kind in signature.split()]


def _address(kind: np.dtype, array: NDArray | None) -> c_void_p | None:
    if array is None:
        return None
    if array.dtype != kind or not array.flags.c_contiguous:
        raise TypeError(f"A kernel needs a contiguous array of {kind}.")
    return c_void_p(array.ctypes.data)


@cache
def load_kernels() -> CDLL:
    """Return the compiled kernels. Raise RuntimeError if they cannot be compiled or loaded."""
    try:
        return _load(built())
    except OSError:  # The checkout is read-only, so each process compiles its own library.
        with tempfile.TemporaryDirectory() as folder:
            return _load(built(Path(folder)))


def _load(library: Path) -> CDLL:
    try:
        return CDLL(os.fspath(library))
    except OSError as error:
        raise RuntimeError(
            f"petsc_mpet cannot load its compiled kernels on {platform.node()}: {error}. If a "
            "run-time library of the compiler is missing, add its folder to LD_LIBRARY_PATH. "
            f"Otherwise delete {library}, and it will be compiled again with the current CC, "
            "CFLAGS and LDFLAGS."
        ) from error
