"""The block of the fluid networks' pressures, with the Darcy fluxes eliminated exactly.

That block is C₀ − div M⁻¹ grad. M is the fluxes' mass matrix, `div` and `grad` are the matrix
blocks that couple fluxes and pressures, and C₀ has the pressures' own terms, such as storage and
exchange.

The usual solvers are built with diag(M) in place of M, and are measured against the exact block. On
flat simplices, and where the conductivity is strongly anisotropic, diag(M) is a poor approximation.
The fluxes are then hybridized (`hybrid.py`), or else factored together with the pressures.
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
    """The exact block C₀ − div M⁻¹ grad, stored as its parts."""

    block: NetworkBlock
    """The approximation C₀ − div diag(M)⁻¹ grad."""
    mass: PETSc.Mat
    mass_solver: Selected
    gradient: PETSc.Mat
    divergence: PETSc.Mat
    rows: list[NDArray]
    """For each flux, M's local row for each of its nodes, or −1 for a Dirichlet condition."""
    cells: Callable[[], FluxCells | None]
    """A function that returns the element matrices for hybridization, if they are available."""

    @property
    def size(self) -> int:
        """The number of flux and pressure unknowns, summed over the ranks."""
        return sum(self.gradient.getSize())

    def multiply(self, pressures: NDArray) -> NDArray:
        """Return the exact block times the pressures, with `mass_solver` in place of M⁻¹."""
        forces = multiply(self.gradient, pressures)
        difference = self.mass_solver.solver.operator(forces) - forces / diagonal(self.mass)
        return self.block.multiply(pressures) - multiply(self.divergence, difference)

    def factored(self, solvers: InnerSolvers) -> Operator:
        """Return the exact block's inverse, from an LU factorization of [M grad; div C₀]."""
        comm, (fluxes, pressures) = self.block.comm, self.gradient.getLocalSize()
        with Scope() as temporary:
            pressure_block = temporary.own(self.block.whole())
            pressure_block.setBlockSize(1)
            shift(pressure_block, ROUNDING)  # Sealed networks without storage are singular.
            lumped = temporary.own(self.gradient.duplicate(copy=True))
            scale(lumped, 1 / diagonal(self.mass))
            add(pressure_block, temporary.own(self.divergence.matMult(lumped)))
            table = [[self.mass, self.gradient], [self.divergence, pressure_block]]
            nest = temporary.own(PETSc.Mat().createNest(table, comm=comm))
            ksp = solvers.make("network_", temporary.own(nest.convert("aij", PETSc.Mat())), LU)
        R = restriction(fluxes + np.arange(pressures), fluxes + pressures)
        return R @ solvers.inverse(ksp) @ R.T
