"""Dense matrices of right-hand sides."""

from collections.abc import Callable

from petsc4py import PETSc

from .._petsc import Scope, prefix_of
from .choices import restart
from .solve import Solve, Support


def by_columns(action: Callable[[PETSc.Vec, PETSc.Vec], None], X: PETSc.Mat, Y: PETSc.Mat) -> None:
    with Scope() as scope:
        x, y = (scope.own(X.createVecLeft()) for _ in range(2))
        for column in range(X.getSize()[1]):
            action(X.getColumnVector(column, x), y)
            Y.getDenseArray()[:, column] = y.array_r


def solve_columns(
    pc: PETSc.PC, support: Support, B: PETSc.Mat, X: PETSc.Mat, transpose: bool
) -> bool:
    """Solve as under `preonly`, and return whether all have converged.

    PETSc does not say which KSP has called, so only its options can give the tolerances.
    """
    reasons = []
    with Scope() as scope:
        ksp = scope.own(PETSc.KSP().create(pc.comm))
        ksp.setType("preonly")
        ksp.setOptionsPrefix(prefix_of(pc))
        ksp.setPC(pc)

        def solve(b: PETSc.Vec, x: PETSc.Vec) -> None:
            Solve(ksp, b, x, None, restart(prefix_of(pc))).run(
                ksp, support, transpose, finishing=False
            )
            reasons.append(ksp.reason)

        by_columns(solve, B, X)
    return all(reason > 0 for reason in reasons)
