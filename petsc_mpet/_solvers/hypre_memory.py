"""Checking that BoomerAMG can get its memory, since hypre aborts all ranks if it cannot."""

import numpy as np
from petsc4py import PETSc

from .._petsc import any_rank, mpi
from .._report import OutOfMemory

# These estimates give about 1.3 times the peak memory of BoomerAMG's set-up with HMIS coarsening,
# for stencils of 5 to 27 points.
_BYTES_PER_ENTRY, _BYTES_PER_ROW, _BYTES_AT_LEAST = 56, 450, 4 * 2**20


def check_memory_for_hypre(matrix: PETSc.Mat) -> None:
    """Raise `OutOfMemory` on all ranks if any rank cannot allocate what BoomerAMG may need."""
    entries, rows = matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"], matrix.getLocalSize()[0]
    needed = int(_BYTES_AT_LEAST + _BYTES_PER_ENTRY * entries + _BYTES_PER_ROW * rows)
    if any_rank(mpi(matrix), not _can_allocate(needed)):
        raise OutOfMemory(f"for BoomerAMG on a block of {matrix.getSize()[0]} unknowns")


def _can_allocate(size: int) -> bool:
    try:
        np.empty(size, np.uint8)  # The pages are never touched, so this is fast.
    except MemoryError:
        return False
    return True
