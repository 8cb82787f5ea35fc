"""Measuring the resident memory of this process, on Linux."""

import ctypes
import gc
import re
from pathlib import Path

from firedrake.petsc import PETSc


def resident(kind: str) -> int:
    """Return the resident memory in bytes: the current for "VmRSS", and the peak for "VmHWM"."""
    return 1024 * int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def settled(comm: object) -> int:
    """Release all unused memory, reset the recorded peak, and return the resident bytes."""
    gc.collect()
    PETSc.garbage_cleanup(comm)  # In parallel, PETSc defers destroying collected objects.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")
