"""The networks' block with the fluxes eliminated exactly: C₀ − D M⁻¹ G.

On flat simplices, and where K is strongly anisotropic, the diagonal of M is no stand-in for it. The
fluxes are then hybridized (`hybrid.py`), or else factored together with the pressures.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import ROUNDING, Scope, add, diagonal, multiply, scale
from ..._solvers import LU, InnerSolvers, Operator, Selected, restriction, shift
from ..._system import FluxCells, NetworkBlock


@dataclass(frozen=True)
class Darcy:
    block: NetworkBlock
    """C₀ − D diag(M)⁻¹ G."""
    mass: PETSc.Mat
    mass_solver: Selected
    gradient: PETSc.Mat
    divergence: PETSc.Mat
    rows: list[NDArray]
    """For each flux, M's row at each of its nodes, or −1 where that is not free."""
    cells: Callable[[], FluxCells | None]

    @property
    def size(self) -> int:
        return sum(self.gradient.getSize())

    def multiply(self, pressures: NDArray) -> NDArray:
        forces = multiply(self.gradient, pressures)
        missed = self.mass_solver.solver.operator(forces) - forces / diagonal(self.mass)
        return self.block.multiply(pressures) - multiply(self.divergence, missed)

    def factored(self, solvers: InnerSolvers) -> Operator:
        comm, (fluxes, pressures) = self.block.comm, self.gradient.getLocalSize()
        with Scope() as temporary:
            own = temporary.own(self.block.whole())
            own.setBlockSize(1)
            shift(own, ROUNDING)  # Sealed networks without storage are singular.
            lumped = temporary.own(self.gradient.duplicate(copy=True))
            scale(lumped, 1 / diagonal(self.mass))
            add(own, temporary.own(self.divergence.matMult(lumped)))
            table = [[self.mass, self.gradient], [self.divergence, own]]
            nest = temporary.own(PETSc.Mat().createNest(table, comm=comm))
            ksp = solvers.make("network_", temporary.own(nest.convert("aij", PETSc.Mat())), LU)
        R = restriction(fluxes + np.arange(pressures), fluxes + pressures)
        return R @ solvers.inverse(ksp) @ R.T
