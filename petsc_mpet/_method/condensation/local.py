"""Eliminating *local fields*, such as a volumetric strain, a porosity or their time derivatives.

The diagonal block of a local field e is a mass matrix, so e does not diffuse. Let p be the
pressures of the fluid networks, u the displacement, and A the displacement block. A field's *load*
is its term in the momentum equation, and its *dilation* is the term with div u in its own equation.

Eliminating u adds approximately a mass matrix to each block among e and p. The coefficient of that
matrix is that of the row field's dilation, times that of the column field's load, over the solid's
stiffness. With these terms added, the equations other than the displacement's are

    [ T   Tₚ ] e
    [ N   S  ] p,        C = S − N T⁻¹ Tₚ.

T is a mass matrix. The front end (the adapter to the finite element library) evaluates N T⁻¹ Tₚ
from the coefficients in each cell, so C is an ordinary reaction–diffusion block of the networks.
The *inner* system is diag(A, C), and this module applies all couplings between u, e and p.

A total pressure is a local field with symmetric couplings. It is eliminated in `schur/` instead,
where the Schur complement gets a further term for slowly varying pressures.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._petsc import (
    Scope,
    add,
    allreduce,
    any_rank,
    diagonal,
    gather,
    is_symmetric,
    masked_rows,
    mpi,
    numbering,
    random_vector,
    scale,
    sparse,
    submatrix,
    triplets,
    values_at,
)
from ..._solvers import (
    IDENTITY,
    InnerSolvers,
    Operator,
    accounted_operator,
    block_factorization,
    restriction,
    scaling,
)
from ..._system import Fields, FrontEnd, Layout, Role, free_rows
from .step import Step

# ILU(0) is exact for fields that are local to a cell, and nearly exact for continuous ones. Its
# error is amplified by the ratio λ/μ of the Lamé parameters, so it is applied three times.
_DEFAULTS = {
    "ksp_type": "richardson",
    "ksp_max_it": 3,
    "ksp_convergence_test": "skip",
    "pc_type": "bjacobi",
}


class LocalFields(Step):
    """The condensation step that eliminates the local fields.

    Each network's equation in C is scaled so that its dilation is the transpose of its load.
    """

    def __init__(
        self, matrix: PETSc.Mat, fields: Fields, front_end: FrontEnd, solvers: InnerSolvers
    ) -> None:
        super().__init__(mpi(matrix), fields, Role.LOCAL)
        self._front_end, self._solid = front_end, fields.mask(Role.DISPLACEMENT)
        self._free = free_rows(matrix)
        self.is_symmetric = is_symmetric(matrix, self._free)
        local, kept, solid = self._rows, self._kept, self._solid[self._kept]
        with Scope() as temporary:
            whole = temporary.own(self._with_local_terms(matrix))
            self._into_local = solvers.operator(submatrix(whole, local, kept))
            self._from_local = solvers.operator(submatrix(whole, kept, local))
            mass = temporary.own(submatrix(whole, local, local))
            signs = np.where(diagonal(mass) < 0, -1.0, 1.0)
            scale(mass, signs)

            def build() -> Operator:
                return solvers.inverse(solvers.make("total_pressure_", mass, _DEFAULTS), False)

            self._signs, description = scaling(signs), solvers.described("total_pressure_", "ILU")
            inverse = accounted_operator("local fields", description, build, solvers)
            self._inverse = inverse @ self._signs

            both = temporary.own(submatrix(whole, kept, kept))
            rows, columns, values = triplets(both)
            across, shape = (
                solid[rows] != values_at(self._comm, solid, columns),
                both.getLocalSize(),
            )
            self._across = solvers.operator(
                sparse(self._comm, shape, rows, columns, values * across)
            )
            self._factors = self._network_factors()
            entries = values * ~across * self._factors[rows]
            self.matrix = sparse(self._comm, shape, rows, columns, entries)

    def _with_local_terms(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return a copy of the matrix with the front end's mass matrices added to its free rows."""
        comm, fields, size = self._comm, self._fields, len(self._is_kept)
        tables = masked_rows(self._free), numbering(comm, (size,))
        local = [field.rows for field in fields.members if field.role is Role.LOCAL]
        members = [x for table in (*local, fields.table(Role.NETWORK)) for x in table.T]
        result = submatrix(matrix, np.arange(size), np.arange(size))
        with Scope() as scope:
            for i, j, term in self._front_end.local_terms(scope):
                rows, columns, values = triplets(term)
                rows = gather(tables[0] + 1, members[i])[rows] - 1
                values *= values_at(comm, gather(self._free, members[j]), columns)
                columns = values_at(comm, gather(tables[1], members[j]), columns)
                add(result, scope.own(sparse(comm, (size, size), rows, columns, values)))
        return result

    def _network_factors(self) -> NDArray:
        """Return the factor on each inner row that gives its dilation the norm of its load."""
        labels, solid = self.inner_fields.labels(), self._solid[self._kept]
        if self.is_symmetric:
            return np.ones(len(labels))
        free, count = self._free[self._kept], len(self.inner_fields.members)
        probe = random_vector(self._comm, len(labels), "network factors") * solid * free
        coupling = self._across + self._from_local @ scaling(-1) @ self._inverse @ self._into_local
        squares = [free * ~solid * side(probe) ** 2 for side in (coupling, coupling.T)]
        dilation, load = allreduce(self._comm, [np.bincount(labels, x, count) for x in squares])
        ratios = np.divide(load, dilation, np.ones(len(load)), where=load * dilation > 0)
        return np.where(free, np.sqrt(ratios)[labels], 1)

    def extend(self, inner: Operator, layout: Layout, definite: bool) -> tuple[Operator, Layout]:
        size, solid = len(self._solid), self._solid[self._kept]
        signs, upper = self._signs if definite else IDENTITY, self._inverse @ self._into_local
        local = self._rows, signs @ self._inverse
        networks = (
            np.where(solid, -1, self._kept),
            scaling(~solid) @ inner @ scaling(self._factors * ~solid),
        )
        fluid = block_factorization(local, networks, self._from_local @ signs, upper)

        K, E = restriction(self._kept, size), restriction(self._rows, size)
        lower = None if definite else K.T @ self._across + E.T @ self._into_local
        first, others = np.where(solid, self._kept, -1), np.where(self._solid, -1, np.arange(size))
        solver = block_factorization((first, scaling(solid) @ inner), (others, fluid), lower)
        scaled = replace(layout, factors=layout.factors * self._factors)
        return solver, scaled.extended(self._fields, self._is_kept, self._stiffness(layout))

    def _stiffness(self, layout: Layout) -> NDArray:
        """Return each local field's energy for a unit value, which the convergence test needs.

        Let x be a vector of u and p in which each free unknown has a random sign and unit energy.
        The local fields' response to x is T⁻¹Gx, where G is the block by which u and p enter the
        local fields' equations. A field's energy is one over the mean square of its entries in that
        response.
        """
        signs = np.sign(random_vector(self._comm, len(layout.labels), "local field scales"))
        probe = signs * ~layout.fixed
        response = self._inverse(self._into_local(probe / np.sqrt(layout.stiffness)[layout.labels]))
        squares, counts = self._by_field(response**2, None)
        return np.divide(counts, squares, np.ones(len(counts)), where=squares > 0)


def unless_zero(solver: Operator, comm: MPI.Intracomm) -> Operator:
    """Return the solver wrapped so that it skips a right-hand side that is zero on all ranks.

    `LocalFields` applies the inner solver twice, each time with zeros for one of A and C.
    """

    def lazy(apply: Operator) -> Callable[[NDArray], NDArray]:
        return lambda b: apply(b) if any_rank(comm, b) else b

    return Operator(lazy(solver), lazy(solver.T))
