"""The block solvers put together: diagonal or triangular, in the user's rows and scaling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ._petsc import Scope, Solver, read, vector, write
from ._report import MPETError
from ._system import Blocks

FLEXIBLE_METHODS = frozenset({"fgmres", "pipefgmres", "gcr", "pipegcr", "fbcgs", "fbcgsr"})
_NONSYMMETRIC_METHODS = FLEXIBLE_METHODS | {
    *("mpet", "gmres", "lgmres", "dgmres", "pgmres", "agmres", "hpddm", "richardson"),
    *("bcgs", "ibcgs", "bcgsl", "pipebcgs", "qmrcgs", "bicg", "cgs", "tfqmr", "tcqmr", "idr"),
}
_SYMMETRIC_METHODS = frozenset(
    {"cg", "cr", "minres", "symmlq", "pipecg", "pipecgrr", "pipecr", "pipelcg", "groppcg"}
)


def check_method(method: str, triangular: bool, symmetric: bool) -> None:
    """Refuse a Krylov method that relies on a symmetry that is not there."""
    if method in _SYMMETRIC_METHODS and triangular:
        raise MPETError(
            f"pc_mpet_type = triangular is not symmetric, as ksp_type = {method} needs. "
            "Use ksp_type gmres, or pc_mpet_type diagonal."
        )
    if method in _SYMMETRIC_METHODS and not symmetric:
        raise MPETError(
            f"The equations are signed or scaled so that the matrix is not symmetric, as "
            f"ksp_type = {method} needs. Use ksp_type gmres."
        )


def form_for(method: str) -> str:
    """Return the better of the forms that this Krylov method can use."""
    return "triangular" if method in _NONSYMMETRIC_METHODS else "diagonal"


@dataclass
class _Block:
    """A solver, the way from whole vectors to its own, and those."""

    solver: Solver
    event: PETSc.Log.Event
    scatter: PETSc.Scatter
    rhs: PETSc.Vec
    solution: PETSc.Vec

    def solve(self) -> None:
        with self.event:
            self.solver.solve(self.rhs, self.solution)


class Diagonal:
    """diag(A⁻¹, Ŝ⁻¹): symmetric positive definite wherever the operator is symmetric."""

    definite = True

    def __init__(
        self,
        blocks: Blocks,
        displacement: Solver | None,
        pressures: Solver,
        null_space: Callable[[], PETSc.NullSpace],
        scope: Scope,
    ) -> None:
        self._null_space, self._scope = null_space, scope
        comm, free = blocks.comm, ~blocks.fixed
        weights, dirichlet = np.where(blocks.solid, 1, -1) * blocks.row_factors, blocks.diagonal
        if blocks.symmetric and self.definite:
            weights, dirichlet = np.abs(weights), np.abs(dirichlet)
        self._before = scope.own(vector(comm, weights * free))
        self._after = scope.own(vector(comm, free))
        inverse = np.divide(1, dirichlet, np.zeros(len(free)), where=blocks.fixed)
        self._dirichlet = scope.own(vector(comm, inverse))
        self._work = scope.own(self._before.duplicate())

        def block(solver: Solver, rows: PETSc.IS, event: str) -> _Block:
            rhs, solution = (scope.own(vector(comm, np.zeros(rows.local_size))) for _ in range(2))
            scatter = scope.own(PETSc.Scatter().create(self._work, rows, rhs, None))
            return _Block(solver, PETSc.Log.Event(event), scatter, rhs, solution)

        self._coupling = blocks.lower
        self._blocks = [block(pressures, blocks.pressure_rows, "MPETPressures")]
        if displacement is not None:
            self._blocks.insert(
                0, block(displacement, blocks.displacement_rows, "MPETDisplacement")
            )

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        null = self._null_space()
        if x.getType() == "nest":
            flat_x, flat_y = self._unnested
            write(read(x), flat_x)
            self.apply(flat_x, flat_y, transpose)
            return write(read(flat_y), y)
        before, after = (self._after, self._before) if transpose else (self._before, self._after)
        self._work.pointwiseMult(x, before)
        # A singular block is solved with a tiny shift, which would blow up what rounding leaves
        # of the null space. In the symmetric scaling, that space is the transpose's too.
        if null:
            null.remove(self._work)
        for block in self._blocks:
            block.scatter.scatter(self._work, block.rhs)
        self._solve(transpose)
        for block in self._blocks:
            block.scatter.scatter(block.solution, y, mode=PETSc.ScatterMode.REVERSE)
        if null:
            null.remove(y)
        y.pointwiseMult(y, after)
        self._work.pointwiseMult(x, self._dirichlet)
        y.axpy(1, self._work)

    @cached_property
    def _unnested(self) -> list[PETSc.Vec]:
        return [self._scope.own(self._work.duplicate()) for _ in range(2)]

    def _solve(self, transpose: bool) -> None:
        for block in self._blocks:
            block.solve()


class Apart(Diagonal):
    """diag(A⁻¹, −C⁻¹), for a caller that loads one block at a time and couples them itself."""

    definite = False

    def _solve(self, transpose: bool) -> None:
        for block in self._blocks:
            block.solution.zeroEntries()
            if block.rhs.norm():
                block.solve()


class Triangular(Diagonal):
    """The inverse of [A 0; B −Ŝ]:  u = A⁻¹ r_u,  p = Ŝ⁻¹ (Bu − r_p).

    The upper triangle converges as fast. But it answers a load with no pressure at all, so
    the first residual that a KSP measures its tolerance by can be off by decades.
    """

    definite = False

    def _solve(self, transpose: bool) -> None:
        assert self._coupling is not None
        first, second = self._blocks[:: -1 if transpose else 1]
        couple = self._coupling.multTransposeAdd if transpose else self._coupling.multAdd
        first.solve()
        couple(first.solution, second.rhs, second.rhs)
        second.solve()
