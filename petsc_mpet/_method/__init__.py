"""The preconditioner for poroelasticity, built from the general solvers of `_solvers`.

A `Method` is created once for a function space, and its `build` then returns the `Solvers` for any
matrix on that space. There are two methods, and `fallback.py` chooses between them:

- `Composition` is the *block factorization*, for multiple-network poroelasticity (MPET). Start
  reading at `composition.py`.
- `Monolithic` treats all fields together, and applies to any other coupled system.

The block factorization needs a solver for each of several *blocks*, such as the displacement block.
Each block has a list of *candidate* solvers. The set-up builds and measures them in turn, and keeps
the first that converges fast enough. Each list is defined in the module that builds its candidates.
"""

from .condensation import renumbering_for
from .elasticity import DEGREE_1_LEVEL_CANDIDATES, DISPLACEMENT_CANDIDATES, SolidSolver
from .fallback import Fallback, method_for
from .forms import FLEXIBLE_METHODS
from .method import Method, Solvers, Task
from .monolithic import COUPLED_SYSTEM_CANDIDATES, VECTOR_FIELD_CANDIDATES, Monolithic
from .networks import NETWORK_CANDIDATES
from .schur import DIRECTION_CANDIDATES
from .single_matrix import FLUX_CANDIDATES, LONG_WAVE_CANDIDATES

CANDIDATES = {
    "displacement": DISPLACEMENT_CANDIDATES,
    "degree-1 level": DEGREE_1_LEVEL_CANDIDATES,
    "networks": NETWORK_CANDIDATES,
    "fluxes": FLUX_CANDIDATES,
    "long waves": LONG_WAVE_CANDIDATES,
    "anisotropic solid": DIRECTION_CANDIDATES,
    "degree-1 system": COUPLED_SYSTEM_CANDIDATES,
    "vector fields": VECTOR_FIELD_CANDIDATES,
}
"""The candidate solvers of each block, in the order in which they are tried."""
