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
from .capi import DefaultTest, end_solve, has_default_test, option_text, report_error
from .database import under
from .inner import InnerSolvers, boomeramg, install_levels, use_context
from .matrices import add_to_diagonal, diagonal, index_set, kron_identity, scale, sparse, triplets
from .ownership import Scope
from .products import detach, energy, galerkin, gram, multiply
from .solver import Solver, solve
from .versions import has_package, snes_state

__all__ = [
    "Caller",
    "DefaultTest",
    "InnerSolvers",
    "ROUNDING",
    "SHIFT",
    "Scope",
    "Solver",
    "add_to_diagonal",
    "anywhere",
    "boomeramg",
    "caller_of_ksp",
    "detach",
    "diagonal",
    "end_solve",
    "energy",
    "extremes",
    "galerkin",
    "gather",
    "gram",
    "has_default_test",
    "has_package",
    "index_set",
    "install_levels",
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
]
