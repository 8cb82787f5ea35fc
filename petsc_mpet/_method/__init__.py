"""The preconditioner for poroelasticity, made of general solvers. Start at `composition.py`.

A `Method` reads the spaces once, and its `build` then returns the `Solvers` for any operator on
them. `Composition` is the block form for MPET systems, `Monolithic` is for any other system, and
`fallback.py` chooses between the two. Each block's list of candidates stands beside its builders.
"""

from .condensation import renumbering_for
from .elasticity import DEGREE_1_LEVEL, DISPLACEMENT, SolidSolver
from .fallback import Fallback, method_for
from .forms import FLEXIBLE_METHODS
from .method import Method, Solvers, Task
from .monolithic import Monolithic
from .networks import NETWORKS
from .schur import DIRECTIONS
from .single_matrix import FLUXES, LONG_WAVES

CANDIDATES = {
    "displacement": DISPLACEMENT,
    "degree-1 level": DEGREE_1_LEVEL,
    "networks": NETWORKS,
    "fluxes": FLUXES,
    "long waves": LONG_WAVES,
    "anisotropic solid": DIRECTIONS,
}
"""All solvers that a block may get, in the order in which they are tried."""
