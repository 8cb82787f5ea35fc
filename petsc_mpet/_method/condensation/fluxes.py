"""Eliminating Darcy fluxes that are unknowns of the system, as in a mixed formulation.

Each fluid network j has a flux with the mass matrix Mⱼ, which is weighted by the inverse of the
network's conductivity. Eliminating each flux with diag(Mⱼ) in place of Mⱼ leaves the pressures with

    Γ⊗M + blockdiag(div diag(Mⱼ)⁻¹ divᵀ).

M is the pressures' mass matrix, and the small matrix Γ has the storage and exchange coefficients.
The second term is the conductivities K times one Laplacian L on the cells. With the time step τ,
the block therefore has the usual form τK⊗L + Γ⊗M, which one change of variables decouples.

The preconditioner solves for the fluxes first, as it does for the displacement, and subtracts their
divergence from the pressures' right-hand side. The *inner* system is the one without the fluxes.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    Scope,
    add,
    allreduce,
    any_rank,
    diagonal,
    is_symmetric,
    masked_rows,
    matmul,
    mpi,
    multiply,
    number_map,
    numbering,
    random_vector,
    scale,
    scatter,
    sparse,
    submatrix,
)
from ..._report import MPETError
from ..._solvers import (
    InnerSolvers,
    Operator,
    as_operator,
    block_factorization,
    column_centres,
    scaling,
)
from ..._system import Fields, FrontEnd, Layout, NetworkBlock, Role, free_rows
from ..networks import Darcy
from ..single_matrix import FLUX_CANDIDATES, solver_for_matrix
from .step import Step


class Fluxes(Step):
    """The condensation step that eliminates the fluxes, and selects a solver for their mass."""

    def __init__(
        self, matrix: PETSc.Mat, fields: Fields, front_end: FrontEnd, solvers: InnerSolvers
    ) -> None:
        super().__init__(mpi(matrix), fields, Role.FLUX)
        own, rows, others = solvers.scope.own, self._rows, self._kept
        self._divergence = own(submatrix(matrix, others, rows))
        self._gradient = own(submatrix(matrix, rows, others))
        self._mass, self._scope = own(submatrix(matrix, rows, rows)), solvers.scope
        self._diagonal = diagonal(self._mass)
        if any_rank(self._comm, self._diagonal == 0):
            raise MPETError(
                "Not an MPET system: the block of a flux has a zero on its diagonal. Darcy's "
                "term inner(z, y) / K, for the flux z and its test function y, is missing in some "
                "cells."
            )
        self._signs = np.sign(self._diagonal)
        scale(self._mass, self._signs)
        self._front_end, self._is_free = front_end, free_rows(matrix)
        self._selected = solver_for_matrix(
            "fluxes", "flux_", self._mass, FLUX_CANDIDATES, solvers, self._points
        )
        self.is_symmetric = is_symmetric(matrix, self._is_free)

        result = submatrix(matrix, others, others)
        with Scope() as temporary:
            darcy = temporary.own(self._gradient.duplicate(copy=True))
            scale(darcy, 1 / self._diagonal)
            add(result, temporary.own(self._divergence.matMult(darcy)), -1)
        self.matrix, self._inner_diagonal = result, diagonal(result)

    def darcy(self, block: NetworkBlock, row_factors: NDArray, scope: Scope) -> Darcy:
        """Return the networks' `block` as it would be with the whole Mⱼ in place of diag(Mⱼ).

        `row_factors` is the scaling that made the inner system symmetric.
        """
        rows, size = self.inner_fields.table(Role.NETWORK), len(row_factors)
        shape, places = (size, rows.size), numbering(self._comm, rows.shape)
        selection = scope.own(sparse(self._comm, shape, rows, places, block.free))
        gradient = scope.own(matmul(self._gradient, selection))
        scale(gradient, self._signs)
        scale(selection, -row_factors)
        divergence = scope.own(
            matmul(scope.own(selection.transpose(PETSc.Mat())), self._divergence)
        )
        places = number_map(self._rows, len(self._is_free), masked_rows(self._is_free[self._rows]))
        places = np.append(places, -1)  # The row number −1 of an absent row selects this entry.
        tables = [places[x.rows.ravel()] for x in self._fields.members if x.role is Role.FLUX]
        return Darcy(
            block,
            self._mass,
            self._selected,
            gradient,
            divergence,
            tables,
            self._front_end.flux_cells,
        )

    def _points(self) -> NDArray | None:
        """Return a position for each flux unknown: the centre of the pressures coupled to it."""
        if (nodes := self._front_end.network_points()) is None:
            return None
        rows = self.inner_fields.table(Role.NETWORK)
        points = [scatter(x[:, None], rows, len(self._kept)) for x in nodes.T]
        return column_centres(self._divergence, np.transpose(points))

    def extend(self, inner: Operator, layout: Layout, definite: bool) -> tuple[Operator, Layout]:
        mass = self._selected.solver.operator @ scaling(1 if definite else self._signs)
        lower = None if definite else as_operator(self._divergence, self._scope)
        # If SSOR, the first candidate, was too weak for the mass matrices, they are
        # ill-conditioned, and a small error in the pressures drives a large flux. Leaving that
        # coupling to GMRES would amplify the error of the networks' solver, so the fluxes are then
        # corrected again after the pressures.
        omit_upper = definite or self._selected.is_first
        upper = None if omit_upper else mass @ as_operator(self._gradient, self._scope)
        solver = block_factorization((self._rows, mass), (self._kept, inner), lower, upper)
        return solver, layout.extended(self._fields, self._is_kept, self._stiffness(layout))

    def _stiffness(self, layout: Layout) -> NDArray:
        """Return each flux's energy for a unit value, by which the convergence test weighs it.

        That is the flux's share of a random pressure's energy, over the squared norm of the flux
        which that pressure drives. With a time step of zero the share is zero, and the whole energy
        is used instead.
        """
        probe = random_vector(self._comm, len(layout.labels), "flux scales") * ~layout.fixed
        fluxes = multiply(self._gradient, probe) / self._diagonal
        shares = layout.stiffness[layout.labels] / np.abs(self._inner_diagonal).clip(1e-300)
        forces = multiply(self._divergence, probe * np.where(self._inner_diagonal, shares, 0), True)
        energy, size = self._by_field(fluxes * forces, fluxes**2)
        whole = allreduce(self._comm, layout.stiffness[layout.labels] @ probe**2)
        return np.divide(
            np.where(energy, abs(energy), whole), size, np.ones(len(size)), where=size > 0
        )
