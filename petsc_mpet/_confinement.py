"""The correction for a solid that is clamped all round.

Such a solid does not yield to a constant total pressure, as W assumes. That one mode then
sees 1/λ alone, and leaves the preconditioned operator an eigenvalue near 2μ/λ.
"""

from petsc4py import PETSc

from ._blocks import Blocks
from ._fields import Compliance
from ._linalg import Scope, energy, multiply, spread, total, vector
from ._pressures import Splitting
from ._solver import Solver, solve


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
    splitting: Splitting,
    compliance: Compliance,
    scope: Scope,
) -> Solver:
    """Return `solver`, corrected if it overrates the constant total pressure tenfold."""
    assert blocks.total_pressure is not None
    comm, size = blocks.comm, len(blocks.free_pressures)
    mode = spread(1, blocks.total_pressure, size)
    assumed = energy(compliance.mass, compliance.loads[:, 0] * (blocks.total_pressure >= 0))
    # The networks follow the total pressure, which lowers the mode's energy further.
    rhs = multiply(splitting.network_basis, multiply(blocks.pressures, mode), transpose=True)
    mode -= spread(solve(networks, comm, rhs), blocks.networks.ravel(), size)
    storage = energy(blocks.pressures, mode)
    if storage > assumed / 9:
        return solver

    force = multiply(blocks.coupling, mode, transpose=True)
    actual = total(comm, force @ solve(displacement, comm, force))
    # With no energy at all, the mode is in the null space and is for the KSP to remove.
    if not 1e-14 * assumed < actual + storage < (assumed + storage) / 10:
        return solver
    weight = 1 / (actual + storage) - 1 / (assumed + storage)
    return Confined(solver, scope.own(vector(comm, mode)), weight)
