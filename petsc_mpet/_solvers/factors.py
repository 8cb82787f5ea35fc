"""The PETSc options for factorizations by MUMPS, and the diagnosis of a failed PC set-up."""

from petsc4py import PETSc

from .._petsc import Scope, any_rank, has_failed, mpi
from .._report import FactorFailed, OutOfMemory

CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

SPARE_ROOM = 35, 300, 3000
"""Values of MUMPS's extra workspace for pivoting, ICNTL(14), in percent.

A factorization that runs out of workspace is repeated with the next value.
"""

# Values of MUMPS's INFOG(1), from the error diagnostics in its users' guide.
_WORKSPACE_TOO_SMALL = -8, -9, -11, -12, -14, -15, -17, -20
_NO_MEMORY = -5, -7, -13, -19


def failure_of(pc: PETSc.PC) -> int | None:
    """Return None if the PC's set-up succeeded on all ranks, and otherwise an error code.

    The code is MUMPS's INFOG(1), or 0 if the PC is not a factorization by MUMPS.
    """
    if not any_rank(mpi(pc), has_failed(pc)):
        return None
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return 0
    with Scope() as scope:
        return scope.own(pc.getFactorMatrix()).getMumpsInfog(1)


def needs_more_room(code: int) -> bool:
    return code in _WORKSPACE_TOO_SMALL


def failed_factor(code: int, prefix: str, size: int) -> FactorFailed:
    """Return the exception for an error code of `failure_of`, naming the block that failed."""
    block = f"the block of {size} unknowns with the options prefix {prefix}"
    if code in _NO_MEMORY or needs_more_room(code):
        return OutOfMemory(f"while MUMPS factored {block} (INFOG(1) = {code})")
    how = f"MUMPS reports INFOG(1) = {code}" if code else "PETSc reports a failed pivot or solver"
    return FactorFailed(
        f"The solver for {block} cannot be set up: {how}. The block may be singular, as it is "
        "where a coefficient is zero or a boundary condition is missing."
    )
