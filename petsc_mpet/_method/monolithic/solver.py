"""The cycle, or a plain factorization where there is nothing to coarsen."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..._model import Model
from ..._options import Settings
from ..._petsc import (
    ROUNDING,
    SHIFT,
    Scope,
    allreduce,
    any_rank,
    diagonal,
    mpi,
    multiply,
    random_vector,
    submatrix,
)
from ..._report import MPETError
from ..._solvers import IDENTITY, as_operator, projection, scaling
from ..._system import Fields, Fingerprint, FrontEnd, Role, layout_by_energies
from ..forms import check_method
from ..method import Method
from .cycle import Cycle, prolongation
from .factor import Factorization


class Monolithic(Method):
    has_sweeps = False
    _probe: NDArray | None = None

    def __init__(
        self,
        pc: PETSc.PC,
        front_end: FrontEnd,
        settings: Settings,
        why: str,
        coarsens: bool = True,
        is_a_resort: bool = False,
    ) -> None:
        super().__init__(pc, front_end, settings, (Role.MULTIPLIER,))
        self._why, self._is_a_resort = why, is_a_resort
        spaces = front_end.vector_spaces(self._scope) if coarsens else []
        self._spaces = [x._replace(rows=self.condensation.inner_rows(x.rows)) for x in spaces]

    def form_for(self, ksp_type: str) -> str:
        return "monolithic"

    def check(self, ksp_type: str, form: str) -> None:
        check_method(ksp_type, form, symmetric=True)

    def fingerprint(self, operator: PETSc.Mat) -> Fingerprint:
        labels = self.condensation.labels
        return Fingerprint(operator, np.zeros(len(labels), bool), labels, self._probe)

    def update(
        self, pc: PETSc.PC, fingerprint: Fingerprint, model: Model, form: str
    ) -> Fingerprint:
        condensation, solvers, comm = self.condensation, self.fluid, mpi(pc)
        fields, self.operator = condensation.fields, IDENTITY
        solvers.report.note(f"monolithic, {self._why}")
        self._front_end.check(solvers.report)
        with Scope() as temporary:
            matrix, fingerprint = condensation.update(pc, fingerprint, solvers, temporary)
            entries = diagonal(matrix)
            free = ~fingerprint.fixed(entries)
            # A field without a block of its own, as a multiplier is, cannot be smoothed.
            spaces = [x for x in self._spaces if not any_rank(comm, entries[x.rows] == 0)]
            self.has_sweeps, labels, is_other = bool(spaces), fields.labels(), free.copy()
            for space in spaces:
                is_other[space.rows] = False
            others = np.flatnonzero(is_other)
            R = solvers.scope.own(prolongation(matrix, spaces, free, others))
            self._report_the_size(R.getSize()[1])
            cycle = Cycle(matrix, spaces, free, R, solvers) if spaces else None
            coarse = cycle.coarse_system if cycle else submatrix(matrix, others, others)
            until_factored = solvers.scope.own(Scope())
            until_factored.own(coarse)

        factored = Factorization(coarse, _coarse_labels(R, labels), len(fields.members))
        D = factored.factors[labels]
        if factored.is_symmetric and not (self._is_a_resort or self._settings.type == "monolithic"):
            _check_signs(comm, fields, np.sign(entries * D) * free, factored.groups)
        singular = condensation.null_space() or condensation.has(Role.MULTIPLIER)
        if cycle and factored.is_symmetric:
            cycle.use_symmetry(D)
        inverse = factored.solver(SHIFT if singular else ROUNDING, solvers)
        until_factored.destroy()
        if cycle:
            inverse = cycle.operator(inverse)
        else:
            embedding = as_operator(R, solvers.scope)
            inverse = embedding @ inverse @ embedding.T

        energies = np.abs(entries * D)
        energies[others] = factored.sizes[len(factored.sizes) - len(others) :] ** -2.0
        layout = layout_by_energies(comm, fields.names, labels, energies, ~free, D)
        dirichlet = scaling(np.divide(1, entries, np.zeros(len(free)), where=~free))
        left, right = (projection(condensation.null_space, x) for x in (D, 1))
        whole = right @ (inverse + dirichlet) @ left
        self.operator, self.layout = condensation.extend(whole, layout, definite=False)
        if not condensation.steps:
            self.diagonal = entries
        # Only a solution has all fields in proportion. Its drift is then its relative change.
        load = np.sqrt(self.layout.stiffness)[self.layout.labels] / self.layout.factors
        self._probe = self.operator(load * random_vector(comm, len(load)))
        return self.fingerprint(self._front_end.operator(pc))

    def _report_the_size(self, size: int) -> None:
        report, limit = self.fluid.report, self._settings.max_factor_size
        is_ours = not self.fluid.chose("monolithic_coarse_pc_type")
        if is_ours and limit is not None and size > limit:
            raise MPETError(
                f"The monolithic cycle has to factor {size} unknowns, which "
                f"pc_mpet_max_factor_size = {limit} forbids. Raise that, or leave it out."
            )
        if is_ours and self.has_sweeps and size > self.fluid.factor_sizes[1] > 0:
            report.warn(
                "monolithic",
                f"The monolithic cycle has to factor {size} unknowns, which may take more than ten "
                "gigabytes.",
            )
        what = "sweeps round a degree-1 level" if self.has_sweeps else "a plain factorization"
        report.note(f"{what} of {size} unknowns")
        if not (self.has_sweeps or self._is_a_resort):
            report.warn(
                "monolithic",
                "This system has no vector field of degree 2 or more to coarsen, so it is solved "
                "by a plain factorization, with the time and memory of a direct solver.",
            )


def _coarse_labels(R: PETSc.Mat, labels: NDArray) -> NDArray:
    """Each of R's columns lies in one field."""
    fine = multiply(R, np.ones(R.getLocalSize()[1]))
    sums, weights = (multiply(R, x * fine, transpose=True) for x in (labels, 1))
    return np.rint(sums / weights).astype(int)


def _check_signs(comm: MPI.Intracomm, fields: Fields, signs: NDArray, groups: NDArray) -> None:
    """In the symmetric scaling, solids and viscous fluids have one sign, and networks the other."""
    labels, count = fields.labels(), len(fields.members)
    has = allreduce(comm, [np.bincount(labels, signs == x, count) for x in (1, -1)]) > 0
    is_stiff, is_flowing = (
        np.array([x.role is role for x in fields.members])
        for role in (Role.DISPLACEMENT, Role.NETWORK)
    )
    for group in np.unique(groups):
        stiff, flowing, others = (
            has[:, (groups == group) & chosen].any(axis=1)
            for chosen in (is_stiff, is_flowing, ~is_stiff & ~is_flowing)
        )
        # A total pressure has the solid's sign if λ < 0, and may give that to the networks too.
        if stiff.all() or (stiff.any() and (flowing == stiff).all() and not (others & stiff).any()):
            what = "a stiffness or a viscosity" if stiff.all() else "a conductivity or a stiffness"
            raise MPETError(f"The system is not definite: {what} has the wrong sign.")
