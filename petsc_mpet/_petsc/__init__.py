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
    orthonormal,
    read,
    spread,
    total,
    values_at,
    vector,
    write,
)
from .callers import Caller, caller_of_ksp
from .capi import (
    DefaultTest,
    eliminate_zeros,
    end_solve,
    has_default_test,
    inactive_rows,
    option_text,
    report_error,
    set_failed,
)
from .database import supplied, under
from .direct import AT_ALL, CHOLESKY, QUICKLY, is_factorable
from .inner import InnerSolvers, boomeramg, install_levels, use_context
from .matrices import (
    add,
    add_to_diagonal,
    diagonal,
    diagonal_matrix,
    index_set,
    kron_identity,
    scale,
    sparse,
    submatrix,
    triplets,
)
from .ownership import Scope
from .products import detach, energy, galerkin, gram, multiply, times
from .solver import OnSubspace, Solver, solve
from .versions import has_package, living_pcs, snes_state, version

__all__ = [
    "AT_ALL",
    "CHOLESKY",
    "Caller",
    "DefaultTest",
    "InnerSolvers",
    "OnSubspace",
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
    "diagonal_matrix",
    "eliminate_zeros",
    "end_solve",
    "energy",
    "extremes",
    "galerkin",
    "gather",
    "gram",
    "has_default_test",
    "has_package",
    "inactive_rows",
    "index_set",
    "install_levels",
    "is_factorable",
    "kron_identity",
    "living_pcs",
    "mpi",
    "multiply",
    "noise",
    "numbering",
    "option_text",
    "orthonormal",
    "read",
    "report_error",
    "scale",
    "set_failed",
    "snes_state",
    "solve",
    "sparse",
    "spread",
    "submatrix",
    "supplied",
    "times",
    "total",
    "triplets",
    "under",
    "use_context",
    "values_at",
    "vector",
    "version",
    "write",
]
