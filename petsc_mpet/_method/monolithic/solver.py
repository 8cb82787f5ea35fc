"""Building the monolithic preconditioner from a smoother and a solver for the degree-1 system.

`degree_1.py` defines that system. A row is *free* if it is not a Dirichlet condition. Global
Lagrange multipliers (UFL's "Real" element) are eliminated first, and the cycle acts on the system
that remains.
"""

from math import inf

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._diagnosis import check_signs
from ..._kernels import take
from ..._options import Config
from ..._petsc import Scope, any_rank, diagonal, mpi, random_vector, read, release_freed_memory
from ..._solvers import (
    IDENTITY,
    Candidate,
    InnerSolvers,
    Operator,
    Selected,
    accounted,
    as_operator,
    block_factorization,
    projection,
    restriction,
    select,
)
from ..._system import (
    Fields,
    FrontEnd,
    Layout,
    Observation,
    ReducedOperator,
    Role,
    largest_by_field,
    layout_by_energies,
    reduced_coupled_operator,
)
from ..condensation import Condensed
from ..forms import check_method
from ..method import Method, OnRows, Solvers, Task
from .coarse import COUPLED_SYSTEM_CANDIDATES, PREFIX, CoupledSystem, factored
from .degree_1 import Splitting
from .fine import VECTOR_FIELD_CANDIDATES, FineSystem
from .modes import RowDescription
from .nodes import find_nodes


class Monolithic(Method):
    """The preconditioner that applies one multigrid cycle to all fields of a coupled system.

    `why` is the reason for choosing this method, which `-ksp_view` prints. With `is_direct`, the
    whole system is factored instead. `is_fallback` means that this method replaces one that was too
    slow. The system has then been found valid already, so its signs are not checked again.
    """

    def __init__(
        self,
        pc: PETSc.PC,
        front_end: FrontEnd,
        config: Config,
        scope: Scope,
        why: str,
        is_direct: bool = False,
        is_fallback: bool = False,
    ) -> None:
        super().__init__(pc, front_end, config, (Role.MULTIPLIER,), scope)
        self._why, self.is_direct, self._is_fallback = why, is_direct, is_fallback
        spaces = [] if is_direct else front_end.vector_spaces(scope)
        self._vectors = [x._replace(rows=self.condensation.inner_rows(x.rows)) for x in spaces]

    def form_for(self, ksp_type: str) -> str:
        return "monolithic"

    def check(self, ksp_type: str, form: str, solvers: Solvers) -> None:
        check_method(ksp_type, form, symmetric=True)

    def _solid_rows(self) -> NDArray:
        return np.zeros(len(self.condensation.labels), bool)

    def build(self, task: Task) -> tuple[Solvers, ReducedOperator | None]:
        solvers = task.fluid
        solvers.report.decide(f"monolithic, {self._why}")
        self.front_end.check(solvers.report)
        with Scope() as temporary, Scope() as unless_returned:
            system = self.condensation.condense(task.seen, solvers, temporary)
            null_space = system.restricted(task.pc.getOperators()[0].getNullSpace(), solvers.scope)
            cycle, layout, copy, inverse_norm = self._cycle(
                system, _vectors_of(null_space, system), solvers, temporary, unless_returned
            )
            on_rows, entries = _on_rows(cycle, layout), diagonal(system.matrix)
            dirichlet = np.divide(1, entries, np.zeros(len(entries)), where=layout.fixed)
            whole = on_rows(np.arange(len(entries)), dirichlet)
            whole = projection(null_space) @ whole @ projection(null_space, layout.factors)
            operator, layout = system.extend(whole, layout, definite=False)
            probe = _probe(task.pc, operator, layout)
            unless_returned.pop_all()
        release_freed_memory()
        on_free_rows = None if copy is None else on_rows
        return Solvers(
            operator, layout, None, solvers, inverse_norm, True, on_free_rows, probe
        ), copy

    def copy_free_rows(self, seen: Observation, layout: Layout) -> ReducedOperator | None:
        return reduced_coupled_operator(seen.matrix, self.front_end.fields, layout)

    def _cycle(
        self,
        system: Condensed,
        null_vectors: NDArray,
        solvers: InnerSolvers,
        temporary: Scope,
        copy_scope: Scope,
    ) -> tuple[Operator, Layout, ReducedOperator | None, float]:
        """Build the multigrid cycle B for the matrix A of the condensed `system`.

        Return B, the layout of A's rows, a copy of A's free rows and columns for fast products (or
        None), and an estimate of ‖(BA)⁻¹‖ for `Solvers.inverse_norm`. `copy_scope` owns the copy.
        """
        matrix, fields, entries = system.matrix, system.fields, diagonal(system.matrix)
        comm, free, labels = mpi(matrix), ~system.fingerprint.fixed(entries), fields.labels()
        # A vector field with any zero diagonal entry, such as a traction multiplier on a fault, is
        # treated as a set of scalar fields.
        vectors = [x for x in self._vectors if not any_rank(comm, entries[x.rows] == 0)]
        rows = RowDescription(fields, vectors, find_nodes(matrix, vectors))
        of_higher_degree = [x for x in vectors if x.prolongation]
        split = Splitting.of(matrix, of_higher_degree, rows, free, temporary)
        multipliers = comm.allreduce(int(self.front_end.fields.mask(Role.MULTIPLIER).sum()))

        with Scope() as scope:
            coarse_matrix = split.coarse_matrix(matrix, ~_is_tensor(fields) | (entries == 0))
            scaled = rows.equilibrate(scope.own(coarse_matrix), split.origins)
            factors = scaled.factors[labels]
            if scaled.is_symmetric and not (
                self._is_fallback or self._settings.type == "monolithic"
            ):
                check_signs(comm, fields, np.sign(entries * factors) * free, scaled.groups)
            name = "degree-1 system" if of_higher_degree else "whole system"
            block = CoupledSystem(
                name, scaled, rows, split, null_vectors, multipliers, scope, solvers.scope
            )
            coarse = accounted(
                name, lambda: select(block, self._candidates(solvers), solvers), solvers
            )
        inverse, norm = scaled.unscaled(coarse.solver.operator), _inverse_norm(coarse)

        energies = np.abs(entries * factors)
        energies[split.p[split.p >= 0]] = scaled.column_scales[split.p >= 0] ** -2.0
        layout = layout_by_energies(comm, fields.names, labels, energies, ~free, factors)
        if not of_higher_degree:
            V = restriction(split.p, len(free))
            return V.T @ inverse @ V, layout, None, norm

        copy = (
            None
            if system.steps
            else copy_scope.own(reduced_coupled_operator(matrix, fields, layout))
        )
        product = as_operator(matrix, temporary) if copy is None else _on_whole_vectors(copy)
        sizes = np.where(free, energies, np.inf) ** -0.5
        fine = FineSystem(
            matrix,
            product,
            layout,
            scaled.is_symmetric,
            split,
            inverse,
            rows,
            sizes,
            null_vectors,
            multipliers,
        )
        selected = accounted(
            fine.name, lambda: select(fine, VECTOR_FIELD_CANDIDATES, solvers), solvers
        )
        return selected.solver.operator, layout, copy, max(norm, _inverse_norm(selected))

    def _candidates(self, solvers: InnerSolvers) -> list[Candidate]:
        """Return the candidate solvers for the degree-1 system.

        If the user has set options with the prefix `monolithic_coarse_`, the only candidate is a
        KSP that those options configure. It is a factorization by default, as with `is_direct`.
        """
        if self.is_direct or solvers.options.of_solver(PREFIX):
            return [Candidate(solvers.described(PREFIX, "factorization"), inf, factored)]
        return COUPLED_SYSTEM_CANDIDATES


def _is_tensor(fields: Fields) -> NDArray:
    """Return a mask of the rows of tensor fields, such as a plastic strain.

    A tensor field with a nonzero diagonal is not a Lagrange multiplier, so the degree-1 system
    needs no stabilisation −BD⁻¹G in its rows. That term would also be very dense: it would couple
    all of the tensor's components, each with a stencil as wide as a stabilised pressure's.
    """
    return np.array([x.rows.shape[1] > fields.dimension for x in fields.members])[fields.labels()]


def _inverse_norm(selected: Selected) -> float:
    return selected.convergence.inverse_norm if selected.convergence else 1


def _vectors_of(null_space: PETSc.NullSpace, system: Condensed) -> NDArray:
    """Return an array whose rows are this rank's parts of the null space's basis vectors."""
    size = system.matrix.getLocalSize()[0]
    found = [read(x).copy() for x in null_space.getVecs()] if null_space else []
    found += [np.ones(size)] * bool(null_space and null_space.hasConstant())
    return np.reshape(found, (len(found), size))


def _on_whole_vectors(copy: ReducedOperator) -> Operator:
    def product(transpose: bool, x: NDArray) -> NDArray:
        return copy.rows.expand(copy.multiply(take(x, copy.rows.order), transpose))

    return Operator(lambda x: product(False, x), lambda x: product(True, x))


def _on_rows(cycle: Operator, layout: Layout) -> OnRows:
    """Return a function that adapts the cycle to vectors whose rows are in another order."""

    def on_rows(places: NDArray, rest: NDArray | float) -> Operator:
        free = np.where(layout.fixed, -1, places)
        return block_factorization((free, cycle), (np.zeros(0, int), IDENTITY), rest=rest)

    return on_rows


def _probe(pc: PETSc.PC, inverse: Operator, layout: Layout) -> NDArray:
    """Return the probe vector: the preconditioner applied to a random load.

    To measure how far a later matrix has drifted from this one, their products with the probe are
    compared. As the probe approximates a solution, each field has a realistic size in it, and the
    measured drift is the relative change of a solution. The Dirichlet rows get random values,
    scaled by the largest value of their field.
    """
    comm, labels = mpi(pc), layout.labels
    random = random_vector(comm, len(labels), "load for the drift")
    load = np.sqrt(layout.stiffness)[labels] / layout.factors * random * ~layout.fixed
    solution = inverse(load) * ~layout.fixed
    sizes = largest_by_field(comm, solution, labels)
    return np.where(layout.fixed, np.where(sizes > 0, sizes, 1) * random, solution)
