"""The block solvers put together: diagonal or triangular, in the user's rows and scaling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ._kernels import put, take
from ._petsc import Scope, Solver, Transposable, read, vector, writing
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
_Actions = tuple[Callable[[PETSc.Vec, PETSc.Vec], None], ...]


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
    """A solver, the rows and weights that lead from whole vectors to its own, and those."""

    actions: _Actions
    """The solve and its transpose."""
    event: PETSc.Log.Event
    rows: NDArray
    weights: NDArray
    rhs: PETSc.Vec
    solution: PETSc.Vec

    def solve(self, transpose: bool) -> None:
        with self.event:
            self.actions[transpose](self.rhs, self.solution)


class Diagonal:
    """diag(A⁻¹, Ŝ⁻¹): symmetric positive definite wherever the operator is symmetric."""

    definite = True

    def __init__(
        self,
        blocks: Blocks,
        displacement: Solver | None,
        pressures: Transposable,
        null_space: Callable[[], PETSc.NullSpace],
        scope: Scope,
    ) -> None:
        self._null_space, self._scope, self._comm = null_space, scope, blocks.comm
        weights, dirichlet = np.where(blocks.solid, 1, -1) * blocks.row_factors, blocks.diagonal
        if blocks.symmetric and self.definite:
            weights, dirichlet = np.abs(weights), np.abs(dirichlet)
        self._dirichlet = np.divide(1, dirichlet, np.zeros(len(weights)), where=blocks.fixed)

        def block(actions: _Actions, rows: NDArray, event: str) -> _Block:
            rows = np.where(blocks.fixed[rows], -1, rows).astype(np.int32).ravel()
            rhs, solution = (scope.own(vector(self._comm, np.zeros(len(rows)))) for _ in range(2))
            return _Block(actions, PETSc.Log.Event(event), rows, take(weights, rows), rhs, solution)

        self._coupling = blocks.lower
        actions = pressures.solve, pressures.solveTranspose
        self._blocks = [block(actions, np.flatnonzero(~blocks.solid), "MPETPressures")]
        if displacement is not None and blocks.displacement is not None:
            actions = displacement.solve, displacement.solve
            self._blocks.insert(0, block(actions, blocks.displacement, "MPETDisplacement"))

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        values = read(x)
        for block in self._blocks:
            rhs = take(values, block.rows, block.rhs.array_w)
            if not transpose:
                rhs *= block.weights
        # A singular block is solved with a tiny shift, which would blow up what rounding leaves
        # of the null space. In the symmetric scaling, that space is the transpose's too.
        self._remove_null_space([block.rhs for block in self._blocks])
        self._solve(transpose)
        self._remove_null_space([block.solution for block in self._blocks])
        with writing(y) as result:
            np.multiply(values, self._dirichlet, out=result)
            for block in self._blocks:
                solution = block.solution.array_r
                put(solution * block.weights if transpose else solution, block.rows, result)

    def _remove_null_space(self, parts: list[PETSc.Vec]) -> None:
        if null := self._null_space():
            self._whole.zeroEntries()
            for block, part in zip(self._blocks, parts, strict=True):
                put(part.array_r, block.rows, self._whole.array)
            null.remove(self._whole)
            for block, part in zip(self._blocks, parts, strict=True):
                take(self._whole.array_r, block.rows, part.array_w)

    @cached_property
    def _whole(self) -> PETSc.Vec:
        return self._scope.own(vector(self._comm, self._dirichlet))

    def _solve(self, transpose: bool) -> None:
        for block in self._blocks:
            block.solve(transpose)


class Apart(Diagonal):
    """diag(A⁻¹, −C⁻¹), for a caller that loads one block at a time and couples them itself."""

    definite = False

    def _solve(self, transpose: bool) -> None:
        for block in self._blocks:
            block.solution.zeroEntries()
            if block.rhs.norm():
                block.solve(transpose)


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
        first.solve(transpose)
        couple(first.solution, second.rhs, second.rhs)
        second.solve(transpose)
