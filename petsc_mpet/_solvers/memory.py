"""What was found out about a block, for as long as the block is much the same."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .._petsc import any_rank

# The solvers fail over decades of a coefficient, and a finite strain changes it by less than this.
_SIMILAR = 4


class Findings:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._known: dict[str, tuple[NDArray, Any]] = {}

    def keep(self, name: str, diagonal: NDArray, finding: object) -> None:
        self._known[name] = np.abs(diagonal), finding

    def recall(self, name: str, diagonal: NDArray) -> Any:
        """Return the finding, or None unless each entry of the diagonal is near what it was."""
        if name not in self._known:
            return None
        (old, finding), new = self._known[name], np.abs(diagonal)
        changed = old.shape != new.shape or np.maximum(old, new) > _SIMILAR * np.minimum(old, new)
        return None if any_rank(self._comm, changed) else finding

    def clear(self) -> None:
        self._known.clear()
