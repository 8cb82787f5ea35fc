"""Fields that a mass matrix defines: a volumetric strain, a porosity, a rate.

Such a field e does not flow. With the solid's response added, as the product of the load in one
equation and the dilation in the other, the rows beside the displacement's are

    [ T   Tₚ ] e
    [ N   S  ] p,        C = S − N T⁻¹ Tₚ.

T is a mass matrix, and C is a network block of the usual kind once the front end has taken
N T⁻¹ Tₚ point by point. The inner system is diag(A, C), and all couplings are applied here.
A total pressure is the symmetric case, which `_schur` keeps so as to add the long waves.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .._petsc import (
    InnerSolvers,
    OnArrays,
    Scope,
    add,
    allreduce,
    diagonal,
    gather,
    is_symmetric,
    mpi,
    numbering,
    random_vector,
    read,
    scale,
    sparse,
    submatrix,
    triplets,
    values_at,
)
from .._system import Fields, Fingerprint, FrontEnd, Layout
from .step import Action, SplitOff

# ILU(0) is exact for fields that are local to the cell, and nearly so for continuous ones.
# What it leaves is multiplied by λ/μ, so it is repeated.
_DEFAULTS = {
    "ksp_type": "richardson",
    "ksp_max_it": 3,
    "ksp_convergence_test": "skip",
    "pc_type": "bjacobi",
}


class LocalFields(SplitOff):
    def __init__(self, matrix: PETSc.Mat, fields: Fields, solvers: InnerSolvers) -> None:
        rows = np.concatenate([x[x >= 0] for x in fields.local.values()])
        super().__init__(mpi(matrix), fields, np.sort(rows), solvers.scope)
        self.inner_fields = fields.renumbered(self._kept, local={})
        self._solvers, self._solid = solvers, fields.solid()
        self._free = ~Fingerprint(matrix, self._solid).fixed(diagonal(matrix))
        self.symmetric = is_symmetric(matrix, self._free)

    def condense(self, matrix: PETSc.Mat, front_end: FrontEnd) -> PETSc.Mat:
        """Return diag(A, C), with each network's equation scaled as its coupling to the solid."""
        scope, inner = self._solvers.scope, self._solid[self._kept]
        with Scope() as temporary:
            local, kept = self._rows, np.flatnonzero(self._kept)
            whole = temporary.own(self._with_local_terms(matrix, front_end))
            self._into_local = OnArrays(submatrix(whole, local, kept), scope)
            self._from_local = OnArrays(submatrix(whole, kept, local), scope)
            self._build_mass(submatrix(whole, local, local))

            both = temporary.own(submatrix(whole, kept, kept))
            rows, columns, values = triplets(both)
            across = inner[rows] != values_at(self._comm, inner, columns)
            shape = both.getLocalSize()
            self._across = OnArrays(
                sparse(self._comm, shape, rows, columns, values * across), scope
            )
            self._factors = self._network_factors()
            values *= ~across * self._factors[rows]
            return sparse(self._comm, shape, rows, columns, values)

    def _with_local_terms(self, matrix: PETSc.Mat, front_end: FrontEnd) -> PETSc.Mat:
        comm, fields, size = self._comm, self._fields, len(self._kept)
        tables = np.where(self._free, np.arange(size), -1), numbering(comm, (size,))
        members = [x for table in (*fields.local.values(), fields.networks) for x in table.T]
        result = matrix.duplicate(copy=True)
        with Scope() as scope:
            for i, j, term in front_end.local_terms(scope):
                rows, columns, values = triplets(term)
                rows = gather(tables[0] + 1, members[i])[rows] - 1
                values *= values_at(comm, gather(self._free, members[j]), columns)
                columns = values_at(comm, gather(tables[1], members[j]), columns)
                add(result, scope.own(sparse(comm, (size, size), rows, columns, values)))
        return result

    def _build_mass(self, mass: PETSc.Mat) -> None:
        self._mass, self._diagonal = OnArrays(mass, self._solvers.scope), diagonal(mass)
        self._signs = np.where(self._diagonal < 0, -1.0, 1.0)
        scale(mass, self._signs)
        self._solver = self._solvers.make("total_pressure_", mass, _DEFAULTS)

    def _solve(self, values: NDArray, transpose: bool = False) -> NDArray:
        """Apply T⁻¹."""
        if transpose:
            return self._signs * self._mass.solve(self._solver.solveTranspose, values)
        return self._mass.solve(self._solver.solve, self._signs * values)

    def _caused(self, values: NDArray, transpose: bool = False) -> NDArray:
        """Return the local fields that go with these values of the others."""
        coupling = self._from_local if transpose else self._into_local
        return -self._solve(coupling.multiply(values, transpose), transpose)

    def _felt(self, local: NDArray, transpose: bool = False) -> NDArray:
        """Return what local fields add to the other equations."""
        return (self._into_local if transpose else self._from_local).multiply(local, transpose)

    def _network_factors(self) -> NDArray:
        """Return the factor on each inner row that makes load and dilation mirror each other."""
        labels, solid = self.inner_fields.labels(), self._solid[self._kept]
        if self.symmetric:
            return np.ones(len(labels))
        free = self._free[self._kept]
        probe, sizes = random_vector(self._comm, len(labels)) * solid * free, []
        for transpose in False, True:
            image = self._across.multiply(probe, transpose)
            image += self._felt(self._caused(probe, transpose), transpose)
            count = len(self.inner_fields.by_name())
            sizes.append(
                allreduce(self._comm, np.bincount(labels, free * ~solid * image**2, count))
            )
        dilation, load = sizes
        ratios = np.divide(load, dilation, np.ones(len(load)), where=load * dilation > 0)
        return np.where(free, np.sqrt(ratios)[labels], 1)

    def wrap(self, action: Action, layout: Layout, definite: bool) -> tuple[Action, Layout]:
        solid = self._solid[self._kept]

        def inverse(values: NDArray, rows: NDArray, transpose: bool) -> NDArray:
            """Apply that of A or of C."""
            before, after = (rows, self._factors) if transpose else (rows * self._factors, 1)
            return rows * after * self._apply_inner(action, before * values, transpose)

        def apply(x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
            values = read(x)
            inner, forces = values[self._kept], values[self._rows]
            u = np.zeros(len(inner)) if transpose else inverse(inner, solid, False)
            if not (definite or transpose):
                inner = inner - self._across.multiply(u)
                forces = forces - self._into_local.multiply(u)
            local = self._solve(forces, transpose)
            p = inverse(inner - self._felt(local, transpose), ~solid, transpose)
            local = local * (self._signs if definite else 1) + self._caused(p, transpose)
            if transpose:
                if not definite:
                    inner = inner - self._across.multiply(p, True) - self._felt(local, True)
                u = inverse(inner, solid, True)
            self._join(u + p, local, y)

        scaled = replace(layout, factors=layout.factors * self._factors)
        return apply, scaled.extended(self._fields, self._kept, self._stiffness(layout))

    def _stiffness(self, layout: Layout) -> NDArray:
        """Return each local field's, from the energy of the other fields that cause it."""
        probe = np.sign(random_vector(self._comm, len(layout.labels))) * ~layout.fixed
        caused = self._caused(probe / np.sqrt(layout.stiffness)[layout.labels])
        which = self._fields.labels()[self._rows] - len(layout.names)
        terms = [np.bincount(which, x, len(self._fields.local)) for x in (caused**2, None)]
        squares, counts = allreduce(self._comm, terms)
        return np.divide(counts, squares, np.ones(len(counts)), where=squares > 0)
