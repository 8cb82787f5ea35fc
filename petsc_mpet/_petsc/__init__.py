"""Utilities on top of petsc4py: object ownership, MPI reductions, matrices and options.

The functions take and return PETSc objects and numpy arrays, and know nothing of poroelasticity. An
array holds only the calling rank's part of a distributed vector. A *local* row number counts from
the first row that the rank owns, and a *global* one from the first row of the matrix. Most
functions that take a communicator, a matrix or a vector are collective.

The caller has to destroy a returned PETSc object, usually by passing it to `Scope.own`, unless the
function itself takes a `Scope`.
"""

from .arrays import (
    ROUNDING,
    SHIFT,
    allreduce,
    any_rank,
    extremes,
    gather,
    masked_rows,
    mpi,
    null_space,
    number_map,
    numbering,
    orthonormal,
    random_vector,
    read,
    scatter,
    sent,
    values_at,
    vector,
    without_null_space,
    write,
    writing,
)
from .attributes import attach, attached
from .capi import (
    allow_no_norm,
    apply_as_the_ksp_does,
    count_solves,
    fewest_iterations,
    from_handle,
    has_failed,
    identity,
    is_monitored,
    is_reused,
    option_text,
    repeated,
    reporting_errors,
    restoring_locks,
    set_failed,
    was_used,
    without_diagonal_scaling,
)
from .database import (
    lookups,
    making_plain_matrices,
    mark_as_used,
    overriding,
    prefix_of,
    supplied,
    under,
)
from .entries import is_readable, labelled_parts, parts_of, stored_entries, within_rank
from .introspection import (
    Use,
    has_petscs_test,
    inactive_rows,
    is_outermost_set_up,
    python_callers,
    use_of_the_pc,
)
from .matrices import (
    add,
    add_to_diagonal,
    as_aij,
    diagonal,
    diagonal_matrix,
    from_rows,
    index_set,
    kron_identity,
    restriction_matrix,
    row_lengths,
    scale,
    sparse,
    squared,
    submatrix,
    summed,
    to_rows,
    triplets,
)
from .migration import Migrated, migrated
from .mirrored import paired
from .ownership import Scope
from .products import (
    block_in,
    cell_blocks,
    detach,
    energy,
    galerkin,
    gram,
    is_symmetric,
    matmul,
    multiply,
    multiply_each,
    multiply_sparse,
    null_space_checksums,
    projected,
    version,
)
from .requirements import check_installation
from .symmetric import OffDiagonalBlock, Symmetric
from .usage import allocated_bytes, release_freed_memory
from .versions import deactivate_dm, has_package, living, reason_of
