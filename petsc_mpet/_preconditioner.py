"""The parts of the preconditioner: how they are built, and which are redone when."""

from collections import defaultdict

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ._accuracy import Experience, Layout
from ._audit import contradiction
from ._block_forms import Diagonal, Triangular
from ._blocks import Blocks
from ._compliance import calibrate, estimate_compliance
from ._confinement import Confined, correct_for_confinement
from ._displacement import DisplacementSolver
from ._errors import MPETError
from ._fields import Compliance, Discretisation
from ._fingerprint import Fingerprint
from ._inner import InnerSolvers
from ._linalg import Scope, diagonal, total
from ._networks import NetworkSolver
from ._options import NONSYMMETRIC_METHODS, Settings
from ._parameters import Model
from ._pressures import PressureSolver, Splitting, needs_elimination
from ._solver import Solver

_SYMMETRIC_METHODS = frozenset(
    {"cg", "cr", "minres", "symmlq", "pipecg", "pipecgrr", "pipecr", "pipelcg", "groppcg"}
)


def check_method(method: str, triangular: bool, symmetric: bool) -> None:
    """Refuse a Krylov method that relies on a symmetry that is not there."""
    if method in _SYMMETRIC_METHODS and triangular:
        raise MPETError(
            f"pc_mpet_type = triangular is not symmetric, as ksp_type = {method} needs. "
            "Use ksp_type gmres, or pc_mpet_type diagonal."
        )
    if method in _SYMMETRIC_METHODS and not symmetric:
        raise MPETError(
            f"The equations are signed or scaled so that the matrix is not symmetric, as "
            f"ksp_type = {method} needs. Use ksp_type gmres."
        )


class Preconditioner:
    """The solid's solver, which lasts while its block does, and the rest, which is cheap."""

    form: Diagonal
    contradiction: str | None = None
    symmetric = True

    def __init__(self, pc: PETSc.PC, discretisation: Discretisation, settings: Settings) -> None:
        self.discretisation, self.settings = discretisation, settings
        self._fields = discretisation.fields
        self._type = ""
        self._solid, self._fluid = InnerSolvers(pc), InnerSolvers(pc)
        self._displacement: DisplacementSolver | None = None
        self._built_for: tuple[Fingerprint, NDArray, list[str]] | None = None
        self._report: list[str] = []

    def update(self, pc: PETSc.PC, model: Model, method: str) -> None:
        """Redo what depends on anything that has changed since the last call."""
        if self._type != self._type_for(method):
            self.destroy()
            self._type, self._displacement, self._built_for = self._type_for(method), None, None
        self._model = model
        check_method(method, self.triangular, symmetric=True)
        operator = self.discretisation.operator(pc)
        marks, parameters = Fingerprint(operator, self._fields), model.describe()
        if self._built_for is not None:
            old_marks, old_diagonal, old_parameters = self._built_for
            if not marks.same_solid(old_marks, old_diagonal):
                self._solid.destroy()
                self._displacement = None
            elif marks.same_fluid(old_marks, old_diagonal) and parameters == old_parameters:
                return
        self._fluid.destroy()
        self.experience: dict[bool, Experience] = defaultdict(Experience)
        """For solves with the operator, and with its transpose."""

        with Scope() as temporary:
            matrix = self._entries(operator, temporary)
            blocks = Blocks(matrix, self._fields, marks, self._fluid.scope, temporary)
            self.symmetric = blocks.symmetric
            check_method(method, self.triangular, self.symmetric)
            if self._fields.displacement is not None and self._displacement is None:
                with PETSc.Log.Event("MPETSetUpSolid"):
                    near = operator.getNearNullSpace()
                    self._displacement = DisplacementSolver(
                        matrix, blocks, near, self.discretisation, not self.triangular, self._solid
                    )
            self._report = [f"type: {self._type}", f"fields: {self._fields.description}"]
            self._report += ["parameters:" if parameters else "parameters: from the operator"]
            self._report += [f"  {line}" for line in parameters]
            self._report += self._displacement.report if self._displacement else []
            displacement = self._displacement.ksp if self._displacement else None
            with PETSc.Log.Event("MPETSetUpFluid"):
                pressures = self._pressure_solver(blocks, displacement, model, temporary)
        form = Triangular if self.triangular else Diagonal
        self.form = form(blocks, displacement, pressures, self._fluid.scope)
        self._built_for = marks, blocks.diagonal, parameters

    def suit(self, pc: PETSc.PC, method: str) -> None:
        """Take the form for this Krylov method, unless the user has chosen one."""
        if self._type != self._type_for(method):
            self.update(pc, self._model, method)
        check_method(method, self.triangular, self.symmetric)

    @property
    def triangular(self) -> bool:
        return self._type == "triangular" and self._fields.displacement is not None

    def _type_for(self, method: str) -> str:
        return self.settings.type or (
            "triangular" if method in NONSYMMETRIC_METHODS else "diagonal"
        )

    def is_linear(self) -> bool:
        return all(ksp.getType() == "preonly" for ksp in self._solid.made + self._fluid.made)

    def warnings(self) -> dict[str, str]:
        """Return what the user should hear once, by topic."""
        found = {}
        if self.contradiction:
            found["parameters"] = (
                f"The stated parameters contradict the operator: {self.contradiction}. "
                "The operator's own coefficients are used."
            )
        if self._displacement and self._displacement.warning:
            found["displacement"] = self._displacement.warning
        return found

    def failed(self, flexible: bool) -> bool:
        return self._solid.failed(flexible) or self._fluid.failed(flexible)

    def view(self, viewer: PETSc.Viewer, stopping: list[str]) -> None:
        for line in stopping + self._report:
            viewer.printfASCII(line + "\n")
        for ksp in self._solid.made + self._fluid.made:
            ksp.view(viewer)

    def destroy(self) -> None:
        self._fluid.destroy()
        self._solid.destroy()

    def _entries(self, operator: PETSc.Mat, scope: Scope) -> PETSc.Mat:
        if operator.getType() in ("seqaij", "mpiaij"):
            return operator
        assembled = self.discretisation.assemble(operator, scope)
        if assembled is None and operator.getType() in ("python", "shell", "schurcomplement"):
            raise MPETError(
                f"A matrix of type {operator.getType()} has no entries to build on. "
                "Give the KSP an assembled matrix as its second operator."
            )
        return assembled or scope.own(operator.convert("aij", PETSc.Mat()))

    def _pressure_solver(
        self, blocks: Blocks, displacement: PETSc.KSP | None, model: Model, temporary: Scope
    ) -> Solver:
        discretisation, solvers = self.discretisation, self._fluid
        compliance, self.contradiction = None, None
        if displacement is not None:
            compliance = discretisation.compliance(temporary)
            if compliance is None:
                mass = discretisation.mass(temporary, networks=False)
                compliance = estimate_compliance(blocks, mass, displacement, temporary)
                self.contradiction = calibrate(compliance, blocks, mass, model)

        self.layout = _layout(blocks, compliance)
        eliminate = self.settings.eliminate
        if eliminate is None:
            eliminate = self.triangular or needs_elimination(blocks, compliance)
        splitting = Splitting(blocks, compliance, eliminate, solvers.scope, temporary)
        networks = NetworkSolver(
            blocks, splitting, compliance, model, self.settings, discretisation, solvers
        )
        self.contradiction = (
            contradiction(model, blocks, compliance, discretisation)
            or self.contradiction
            or networks.contradiction
        )
        solver: Solver = PressureSolver(splitting, networks.solver, not self.triangular, solvers)
        if compliance is not None and blocks.total_pressure is not None:
            solver = correct_for_confinement(
                solver,
                networks.solver,
                displacement,
                blocks,
                splitting,
                compliance,
                solvers.scope,
            )
            how = "eliminated" if eliminate else "mass matrix over 2 mu"
            confined = ", corrected for a solid clamped all round" * isinstance(solver, Confined)
            self._report.append(f"total pressure: {how}{confined}")
        self._report += networks.report
        return solver


def _layout(blocks: Blocks, compliance: Compliance | None) -> Layout:
    fields = blocks.fields
    energies = np.abs(blocks.diagonal * blocks.row_factors)
    if compliance is not None:
        loading, rows = blocks.loading, np.flatnonzero(~blocks.solid)
        solid = diagonal(compliance.mass)[:, None] * compliance.loads**2
        energies[rows[loading[loading >= 0]]] += solid[loading >= 0]
    named = {"the displacement": fields.displacement, "the total pressure": fields.total_pressure}
    named |= {f"network {j}": rows for j, rows in enumerate(fields.networks.T)}
    present = {name: rows[rows >= 0] for name, rows in named.items() if rows is not None}

    # The geometric mean is not swayed by a few penalised rows.
    counted = ~blocks.fixed & (energies > 0)
    logarithms = [np.log(energies[rows[counted[rows]]]) for rows in present.values()]
    sums, counts = total(blocks.comm, [(x.sum(), len(x)) for x in logarithms]).T
    stiffness = np.exp(sums / counts.clip(1))
    solid_first = fields.displacement is not None
    return Layout(list(present), list(present.values()), stiffness, blocks.fixed, solid_first)
