"""This process's resident memory, on Linux."""

import ctypes
import gc
import re
from pathlib import Path

from firedrake.petsc import PETSc


def resident(kind: str) -> int:
    return 1024 * int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def settled(comm: object) -> int:
    """Return the bytes in use once all that is free has gone back, and start the peak anew."""
    gc.collect()
    PETSc.garbage_cleanup(comm)  # On several ranks, PETSc puts off destroying what was collected.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")
