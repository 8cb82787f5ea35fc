"""The networks' block with the fluxes eliminated exactly: C₀ − D M⁻¹ G.

On flat simplices, and where K is strongly anisotropic, the diagonal of M is no stand-in for it. No
sparse matrix is, so the fluxes and the pressures are then factored together.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    LU,
    ROUNDING,
    InnerSolvers,
    OnSubspace,
    Scope,
    Solver,
    add,
    add_to_diagonal,
    diagonal,
    multiply,
    numbering,
    scale,
    solve,
    sparse,
)
from .network_block import NetworkBlock


@dataclass(frozen=True)
class Darcy:
    block: NetworkBlock
    """C₀ − D diag(M)⁻¹ G."""
    mass: PETSc.Mat
    mass_solver: PETSc.KSP
    gradient: PETSc.Mat
    divergence: PETSc.Mat

    @property
    def size(self) -> int:
        return sum(self.gradient.getSize())

    @property
    def mass_is_factored(self) -> bool:
        return self.mass_solver.pc.getType() == "cholesky"

    def multiply(self, pressures: NDArray) -> NDArray:
        forces = multiply(self.gradient, pressures)
        missed = solve(self.mass_solver, self.block.comm, forces) - forces / diagonal(self.mass)
        return self.block.multiply(pressures) - multiply(self.divergence, missed)

    def factored(self, solvers: InnerSolvers) -> Solver:
        comm, (fluxes, pressures) = self.block.comm, self.gradient.getLocalSize()
        with Scope() as temporary:
            own = temporary.own(self.block.whole())
            own.setBlockSize(1)
            # Sealed networks without storage are singular.
            add_to_diagonal(own, ROUNDING * diagonal(own))
            lumped = temporary.own(self.gradient.duplicate(copy=True))
            scale(lumped, 1 / diagonal(self.mass))
            add(own, temporary.own(self.divergence.matMult(lumped)))
            table = [[self.mass, self.gradient], [self.divergence, own]]
            nest = temporary.own(PETSc.Mat().createNest(table, comm=comm))
            ksp = solvers.make("network_", temporary.own(nest.convert("aij", PETSc.Mat())), LU)
        rows, columns = fluxes + np.arange(pressures), numbering(comm, (pressures,))
        basis = sparse(comm, (fluxes + pressures, pressures), rows, columns, 1)
        restriction = solvers.scope.own(solvers.scope.own(basis).transpose(PETSc.Mat()))
        return OnSubspace(restriction, ksp, solvers.scope)
