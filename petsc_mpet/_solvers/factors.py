"""The options for MUMPS, and what to do when a factorization fails."""

from petsc4py import PETSc

from .._petsc import Scope, any_rank, has_failed, mpi
from .._report import FactorFailed, OutOfMemory

CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

SPARE_ROOM = 35, 300, 3000
"""MUMPS's extra workspace for pivoting, ICNTL(14), in percent. Each is tried if the last fails."""

# Values of MUMPS's INFOG(1), from the error diagnostics in its users' guide.
_WORKSPACE_TOO_SMALL = -8, -9, -11, -12, -14, -15, -17, -20
_NO_MEMORY = -5, -7, -13, -19


def failure_of(pc: PETSc.PC) -> int | None:
    """Return None if the PC was set up on all ranks, else MUMPS's error code, or 0 for no code."""
    if not any_rank(mpi(pc), has_failed(pc)):
        return None
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return 0
    with Scope() as scope:
        return scope.own(pc.getFactorMatrix()).getMumpsInfog(1)


def needs_more_room(code: int) -> bool:
    return code in _WORKSPACE_TOO_SMALL


def failed_factor(code: int, prefix: str, size: int) -> FactorFailed:
    """Return the error for a code of `failure_of`."""
    block = f"the block of {size} unknowns with the prefix {prefix}"
    if code in _NO_MEMORY or needs_more_room(code):
        return OutOfMemory(f"while MUMPS factored {block} (INFOG(1) = {code})")
    how = f"MUMPS reports INFOG(1) = {code}" if code else "PETSc reports a failed pivot or solver"
    return FactorFailed(
        f"The solver for {block} cannot be set up: {how}. The block may be singular, as it is "
        "where a coefficient is zero or a boundary condition is missing."
    )
