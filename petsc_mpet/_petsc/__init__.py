"""PETSc beneath everything else: ownership, reductions, matrices and inner KSPs.

Takes and gives PETSc objects and this rank's numpy arrays, and knows nothing of poroelasticity.
"""

from .arrays import (
    ROUNDING,
    SHIFT,
    anywhere,
    extremes,
    gather,
    mpi,
    noise,
    numbering,
    spread,
    total,
    vector,
)
from .callers import Caller, caller_of_ksp
from .capi import (
    DefaultTest,
    eliminate_zeros,
    end_solve,
    has_default_test,
    option_text,
    report_error,
)
from .database import under
from .direct import AT_ALL, CHOLESKY, QUICKLY, is_factorable
from .inner import InnerSolvers, boomeramg, install_levels, use_context
from .matrices import (
    add,
    add_to_diagonal,
    diagonal,
    index_set,
    kron_identity,
    scale,
    sparse,
    triplets,
)
from .ownership import Scope
from .products import detach, energy, galerkin, gram, multiply
from .solver import Solver, solve
from .versions import snes_state, version

__all__ = [
    "AT_ALL",
    "CHOLESKY",
    "Caller",
    "DefaultTest",
    "InnerSolvers",
    "QUICKLY",
    "ROUNDING",
    "SHIFT",
    "Scope",
    "Solver",
    "add",
    "add_to_diagonal",
    "anywhere",
    "boomeramg",
    "caller_of_ksp",
    "detach",
    "diagonal",
    "eliminate_zeros",
    "end_solve",
    "energy",
    "extremes",
    "galerkin",
    "gather",
    "gram",
    "has_default_test",
    "index_set",
    "install_levels",
    "is_factorable",
    "kron_identity",
    "mpi",
    "multiply",
    "noise",
    "numbering",
    "option_text",
    "report_error",
    "scale",
    "snes_state",
    "solve",
    "sparse",
    "spread",
    "total",
    "triplets",
    "under",
    "use_context",
    "vector",
    "version",
]
