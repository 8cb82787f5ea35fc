"""The parts of the preconditioner: how they are built, and which are redone when."""

from numpy.typing import NDArray
from petsc4py import PETSc

from ._audit import contradiction
from ._block_forms import Diagonal, Triangular
from ._blocks import Blocks
from ._compliance import calibrate, estimate_compliance
from ._confinement import Confined, correct_for_confinement
from ._displacement import DisplacementSolver
from ._errors import MPETError
from ._fields import Discretisation
from ._fingerprint import Fingerprint
from ._inner import InnerSolvers
from ._linalg import Scope
from ._networks import NetworkSolver
from ._options import Settings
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
        self.triangular = settings.type == "triangular" and self._fields.displacement is not None
        self._solid, self._fluid = InnerSolvers(pc), InnerSolvers(pc)
        self._displacement: DisplacementSolver | None = None
        self._built_for: tuple[Fingerprint, NDArray, list[str]] | None = None
        self._report: list[str] = []

    def update(self, pc: PETSc.PC, model: Model, method: str) -> None:
        """Redo what depends on anything that has changed since the last call."""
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
            self._report = [f"type: {self.settings.type}", f"fields: {self._fields.description}"]
            self._report += ["parameters:" if parameters else "parameters: from the operator"]
            self._report += [f"  {line}" for line in parameters]
            self._report += self._displacement.report if self._displacement else []
            displacement = self._displacement.ksp if self._displacement else None
            with PETSc.Log.Event("MPETSetUpFluid"):
                pressures = self._pressure_solver(blocks, displacement, model, temporary)
        form = Triangular if self.triangular else Diagonal
        self.form = form(blocks, displacement, pressures, self._fluid.scope)
        self._built_for = marks, blocks.diagonal, parameters

    def failed(self, flexible: bool) -> bool:
        return self._solid.failed(flexible) or self._fluid.failed(flexible)

    def view(self, viewer: PETSc.Viewer) -> None:
        for line in self._report:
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
