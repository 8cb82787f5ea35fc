"""The cycle, or a plain factorization where there is nothing to coarsen."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._diagnosis import check_signs
from ..._options import Config
from ..._petsc import (
    ROUNDING,
    SHIFT,
    Scope,
    any_rank,
    diagonal,
    mpi,
    multiply,
    random_vector,
    submatrix,
)
from ..._report import MPETError
from ..._solvers import InnerSolvers, Operator, accounted_operator, as_operator, projection, scaling
from ..._system import FrontEnd, Layout, Role, largest_by_field, layout_by_energies
from ..forms import check_method
from ..method import Method, Solvers, Task
from .cycle import Cycle, prolongation
from .factor import equilibrate


class Monolithic(Method):
    """The method for any coupled system."""

    def __init__(
        self,
        pc: PETSc.PC,
        front_end: FrontEnd,
        config: Config,
        scope: Scope,
        why: str,
        coarsens: bool = True,
        is_fallback: bool = False,
    ) -> None:
        super().__init__(pc, front_end, config, (Role.MULTIPLIER,), scope)
        self._why, self._is_fallback = why, is_fallback
        spaces = front_end.vector_spaces(scope) if coarsens else []
        self._spaces = [x._replace(rows=self.condensation.inner_rows(x.rows)) for x in spaces]
        self.has_vector_spaces = bool(spaces)

    def form_for(self, ksp_type: str) -> str:
        return "monolithic"

    def check(self, ksp_type: str, form: str, solvers: Solvers) -> None:
        check_method(ksp_type, form, symmetric=True)

    def _solid_rows(self) -> NDArray:
        return np.zeros(len(self.condensation.labels), bool)

    def build(self, task: Task) -> tuple[Solvers, None]:
        solvers, comm = task.fluid, mpi(task.pc)
        solvers.report.decide(f"monolithic, {self._why}")
        self.front_end.check(solvers.report)
        with Scope() as temporary:
            system = self.condensation.condense(task.seen, solvers, temporary)
            matrix, fields, entries = system.matrix, system.fields, diagonal(system.matrix)
            free, labels = ~system.fingerprint.fixed(entries), fields.labels()
            # A field without a block of its own, as a multiplier is, cannot be smoothed.
            spaces = [x for x in self._spaces if not any_rank(comm, entries[x.rows] == 0)]
            is_other = free.copy()
            for space in spaces:
                is_other[space.rows] = False
            others = np.flatnonzero(is_other)
            R = solvers.scope.own(prolongation(matrix, spaces, free, others))
            self._report_the_size(R.getSize()[1], bool(spaces), solvers)
            cycle = Cycle(matrix, spaces, free, R, solvers) if spaces else None
            until_factored = solvers.scope.own(Scope())
            coarse = cycle.coarse_system if cycle else submatrix(matrix, others, others)
            until_factored.own(coarse)
        task.seen.scope.destroy()  # An assembled copy of the operator makes room for the factor.

        scaled = equilibrate(coarse, _coarse_labels(R, labels), len(fields.members))
        D = scaled.factors[labels]
        if scaled.is_symmetric and not (self._is_fallback or self._settings.type == "monolithic"):
            check_signs(comm, fields, np.sign(entries * D) * free, scaled.groups)
        if cycle and scaled.is_symmetric:
            cycle.use_symmetry(D)
        null_space = system.restricted(task.pc.getOperators()[0].getNullSpace(), solvers.scope)
        fraction = SHIFT if null_space or self.condensation.has(Role.MULTIPLIER) else ROUNDING
        inverse = accounted_operator(
            "degree-1 system" if cycle else "whole system",
            solvers.described("monolithic_coarse_", "Cholesky" if scaled.is_symmetric else "LU"),
            lambda: scaled.inverse(fraction, solvers),
            solvers,
        )
        until_factored.destroy()
        if cycle:
            inverse = cycle.operator(inverse)
        else:
            embedding = as_operator(R, solvers.scope)
            inverse = embedding @ inverse @ embedding.T

        energies = np.abs(entries * D)
        energies[others] = scaled.sizes[len(scaled.sizes) - len(others) :] ** -2.0
        layout = layout_by_energies(comm, fields.names, labels, energies, ~free, D)
        dirichlet = scaling(np.divide(1, entries, np.zeros(len(free)), where=~free))
        whole = projection(null_space) @ (inverse + dirichlet) @ projection(null_space, D)
        operator, layout = system.extend(whole, layout, definite=False)
        probe = _probe(task.pc, operator, layout)
        return Solvers(operator, layout, None, solvers, probe=probe), None

    def _report_the_size(self, size: int, has_sweeps: bool, solvers: InnerSolvers) -> None:
        report, limit = solvers.report, self._settings.max_factor_size
        is_ours = not solvers.options.value("monolithic_coarse_pc_type")
        if is_ours and limit is not None and size > limit:
            raise MPETError(
                f"The monolithic cycle has to factor {size} unknowns, which "
                f"pc_mpet_max_factor_size = {limit} forbids. Raise that, or leave it out."
            )
        if is_ours and has_sweeps and size > self.max_factor_size > 0:
            report.warn(
                "monolithic",
                f"The monolithic cycle has to factor {size} unknowns, which may take more than ten "
                "gigabytes.",
            )
        what = "sweeps round a degree-1 level" if has_sweeps else "a plain factorization"
        report.decide(f"{what} of {size} unknowns")
        if not (has_sweeps or self._is_fallback):
            report.warn(
                "monolithic",
                "This system has no vector field of degree 2 or more to coarsen, so it is solved "
                "by a plain factorization, with the time and memory of a direct solver.",
            )


def _probe(pc: PETSc.PC, inverse: Operator, layout: Layout) -> NDArray:
    """Return the solution for a random load, with values of the same size in the Dirichlet rows.

    Each field then has a realistic size, so that the drift is a relative change of a solution.
    """
    comm, labels = mpi(pc), layout.labels
    random = random_vector(comm, len(labels))
    load = np.sqrt(layout.stiffness)[labels] / layout.factors * random * ~layout.fixed
    solution = inverse(load) * ~layout.fixed
    sizes = largest_by_field(comm, solution, labels)
    return np.where(layout.fixed, np.where(sizes > 0, sizes, 1) * random, solution)


def _coarse_labels(R: PETSc.Mat, labels: NDArray) -> NDArray:
    """Each of R's columns lies in one field."""
    fine = multiply(R, np.ones(R.getLocalSize()[1]))
    sums, weights = (multiply(R, x * fine, transpose=True) for x in (labels, 1))
    return np.rint(sums / weights).astype(int)
