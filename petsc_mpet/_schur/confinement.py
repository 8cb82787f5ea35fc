"""The correction for a solid that is clamped all round.

Such a solid does not yield to a constant total pressure, as W assumes. That one mode then
sees 1/λ alone, and leaves the preconditioned operator an eigenvalue near 2μ/λ.
"""

from petsc4py import PETSc

from .._petsc import ROUNDING, Scope, Solver, energy, multiply, solve, spread, total, vector
from .._report import Report
from .._system import Blocks, Compliance
from .elimination import Elimination

# An eigenvalue less than this far below the others costs less than its correction.
_OVERRATED = 10


class Confined:
    """A pressure solver, plus `weight` z zᵀ."""

    def __init__(self, solver: Solver, mode: PETSc.Vec, weight: float) -> None:
        self._solver, self._mode, self._weight = solver, mode, weight

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solver.solve(b, x)
        x.axpy(self._weight * self._mode.dot(b), self._mode)


def correct_for_confinement(
    solver: Solver,
    networks: Solver,
    displacement: PETSc.KSP,
    blocks: Blocks,
    elimination: Elimination,
    compliance: Compliance,
    scope: Scope,
    report: Report,
) -> Solver:
    """Return `solver`, corrected if it overrates the constant total pressure tenfold."""
    assert blocks.total_pressure is not None
    comm, size = blocks.comm, len(blocks.free_pressures)
    mode = spread(1, blocks.total_pressure, size)
    assumed = energy(compliance.mass, compliance.loads[:, 0] * (blocks.total_pressure >= 0))
    # The networks follow the total pressure, which lowers the mode's energy further.
    rhs = multiply(elimination.network_basis, multiply(blocks.pressures, mode), transpose=True)
    mode -= spread(solve(networks, comm, rhs), blocks.networks.ravel(), size)
    storage = energy(blocks.pressures, mode)
    if storage > assumed / (_OVERRATED - 1):
        return solver

    force = multiply(blocks.coupling, mode, transpose=True)
    actual = total(comm, force @ solve(displacement, comm, force))
    # With no energy at all, the mode is in the null space and is for the KSP to remove.
    if not ROUNDING * assumed < actual + storage < (assumed + storage) / _OVERRATED:
        return solver
    report.note("total pressure: corrected for a solid clamped all round")
    weight = 1 / (actual + storage) - 1 / (assumed + storage)
    return Confined(solver, scope.own(vector(comm, mode)), weight)
