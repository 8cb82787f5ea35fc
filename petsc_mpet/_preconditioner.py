"""The steps of the method, and which of them are redone when."""

from collections import defaultdict

from numpy.typing import NDArray
from petsc4py import PETSc

from ._accuracy import Experience
from ._audit import audit
from ._block_forms import Diagonal, Triangular, check_method, form_for
from ._model import Model
from ._networks import network_solver
from ._options import Settings
from ._paper_variant import without_storage
from ._petsc import InnerSolvers, Scope, Solver, version
from ._report import MPETError, Report
from ._schur import (
    Elimination,
    PressureSolver,
    add_long_waves,
    estimate_compliance,
    needs_elimination,
)
from ._solid import DisplacementSolver
from ._system import (
    Blocks,
    Compliance,
    Fingerprint,
    FrontEnd,
    Layout,
    NetworkBlock,
    for_products,
    layout_of,
    without_zeros,
)


class _Stage:
    """Solvers that are built and dropped together, and what is said about them."""

    def __init__(self, pc: PETSc.PC) -> None:
        self.solvers, self.report = InnerSolvers(pc), Report()

    def clear(self) -> None:
        self.solvers.destroy()
        self.report.clear()


class Preconditioner:
    """The solid's solver, which lasts while its block does, and the rest, which is cheap."""

    form: Diagonal
    layout: Layout
    _model: Model
    _compact: PETSc.Mat | None
    _diagonal: NDArray
    experience: dict[bool, Experience]
    """Of solves with the operator, and with its transpose."""

    def __init__(self, pc: PETSc.PC, front_end: FrontEnd, settings: Settings) -> None:
        self.front_end, self.settings, self._fields = front_end, settings, front_end.fields
        self._solid, self._fluid = self._stages = _Stage(pc), _Stage(pc)
        self._displacement: PETSc.KSP | None = None
        self._fingerprint: Fingerprint | None = None
        self._type, self._symmetric = "", True

    def update(self, pc: PETSc.PC, model: Model, method: str) -> None:
        """Redo the steps that depend on anything that has changed since the last call."""
        operator = self.front_end.operator(pc)
        fingerprint, self._version = Fingerprint(operator, self._fields), version(operator)
        if not self._drop_what_is_outdated(fingerprint, model, self._type_for(method)):
            return
        check_method(method, self._triangular, symmetric=True)
        with Scope() as temporary:
            entries = self._assembled(operator, temporary)
            matrix = without_zeros(entries, temporary)
            blocks = Blocks(matrix, self._fields, fingerprint, self._fluid.solvers.scope, temporary)
            check_method(method, self._triangular, blocks.symmetric)
            if self._displacement is None:
                self._displacement = self._displacement_solver(matrix, blocks, operator)
            with PETSc.Log.Event("MPETSetUpFluid"):
                compliance = self._compliance(blocks, temporary)
                elimination = self._eliminate_total_pressure(blocks, compliance, temporary)
                networks = self._network_solver(elimination, compliance, temporary)
                pressures = self._schur_solver(blocks, compliance, elimination, networks)
            self.layout = layout_of(blocks, compliance)
            self._compact = None
            if matrix is not entries:
                self._compact = for_products(
                    matrix, blocks.exactly_symmetric, self._fluid.solvers.scope
                )
        form = Triangular if self._triangular else Diagonal
        self.form = form(blocks, self._displacement, pressures, self._fluid.solvers.scope)
        self.experience = defaultdict(Experience)
        self._fingerprint, self._diagonal = fingerprint, blocks.diagonal
        self._symmetric = blocks.symmetric

    def suit(self, pc: PETSc.PC, method: str) -> None:
        """Take the form for this Krylov method, unless the user has chosen one."""
        if self._type != self._type_for(method):
            self.update(pc, self._model, method)
        check_method(method, self._triangular, self._symmetric)

    def stand_in_for(self, operator: PETSc.Mat) -> PETSc.Mat:
        """Return a matrix that has the operator's products, and may be faster at them."""
        current = self._compact is not None and self._version == version(operator) is not None
        return self._compact if current else operator

    def failed(self, flexible: bool) -> bool:
        return any(stage.solvers.failed(flexible) for stage in self._stages)

    def warnings(self) -> dict[str, str]:
        return self._solid.report.warnings | self._fluid.report.warnings

    def view(self, viewer: PETSc.Viewer) -> None:
        parameters = [f"  {line}" for line in self._model.describe()]
        lines = [f"type: {self._type}", f"fields: {self._fields.description}"]
        lines += ["parameters:" if parameters else "parameters: from the operator", *parameters]
        for line in lines + self._solid.report.lines + self._fluid.report.lines:
            viewer.printfASCII(line + "\n")
        for ksp in self._solid.solvers.made + self._fluid.solvers.made:
            ksp.view(viewer)

    def destroy(self) -> None:
        self._fluid.clear()
        self._solid.clear()

    @property
    def _triangular(self) -> bool:
        return self._type == "triangular" and self._fields.displacement is not None

    def _type_for(self, method: str) -> str:
        return self.settings.type or form_for(method)

    def _drop_what_is_outdated(self, new: Fingerprint, model: Model, kind: str) -> bool:
        """Return whether anything was."""
        old = self._fingerprint
        if old is None or kind != self._type or not new.same_solid(old, self._diagonal):
            self._solid.clear()
            self._displacement = None
        elif new.same_fluid(old, self._diagonal) and model.describe() == self._model.describe():
            return False
        self._fluid.clear()
        self._type, self._model = kind, model
        return True

    def _assembled(self, operator: PETSc.Mat, scope: Scope) -> PETSc.Mat:
        if operator.getType() in ("seqaij", "mpiaij"):
            return operator
        assembled = self.front_end.assemble(operator, scope)
        if assembled is None and operator.getType() in ("python", "shell", "schurcomplement"):
            raise MPETError(
                f"A matrix of type {operator.getType()} has no entries to build on. "
                "Give the KSP an assembled matrix as its second operator."
            )
        return assembled or scope.own(operator.convert("aij", PETSc.Mat()))

    def _displacement_solver(
        self, matrix: PETSc.Mat, blocks: Blocks, operator: PETSc.Mat
    ) -> PETSc.KSP | None:
        if self._fields.displacement is None:
            return None
        near, definite, stage = operator.getNearNullSpace(), not self._triangular, self._solid
        with PETSc.Log.Event("MPETSetUpSolid"):
            return DisplacementSolver(
                matrix, blocks, near, self.front_end, definite, stage.solvers, stage.report
            ).ksp

    def _compliance(self, blocks: Blocks, temporary: Scope) -> Compliance | None:
        """Return the form's, against which the stated parameters are held, or else an estimate."""
        front_end, model, report = self.front_end, self._model, self._fluid.report
        compliance = front_end.compliance(temporary)
        audit(model, blocks, compliance, front_end, report)
        if compliance is None and self._displacement is not None:
            mass = front_end.mass(temporary, networks=False)
            return estimate_compliance(blocks, mass, self._displacement, model, temporary, report)
        return compliance

    def _eliminate_total_pressure(
        self, blocks: Blocks, compliance: Compliance | None, temporary: Scope
    ) -> Elimination:
        wanted = self.settings.eliminate
        if wanted is None:
            wanted = self._triangular or needs_elimination(blocks, compliance)
        if blocks.total_pressure is not None:
            how = "eliminated" if wanted else "mass matrix over 2 mu"
            self._fluid.report.note(f"total pressure: {how}")
        return Elimination(blocks, compliance, wanted, self._fluid.solvers.scope, temporary)

    def _network_solver(
        self, elimination: Elimination, compliance: Compliance | None, temporary: Scope
    ) -> Solver:
        block, stage = elimination.network_block, self._fluid
        method = "naive" if self._type == "naive" else self.settings.network_solver
        exact = not self._fields.separate_nodes
        pencil = self._model.pencil(compliance is not None, elimination.reduced, exact)
        if self.settings.omit_storage and method != "naive":
            block, pencil = without_storage(block, pencil, self._model, self.front_end, temporary)
            stage.report.note("storage is left out of Gamma")
        return network_solver(block, method, pencil, stage.solvers, stage.report)

    def _schur_solver(
        self,
        blocks: Blocks,
        compliance: Compliance | None,
        elimination: Elimination,
        networks: Solver,
    ) -> Solver:
        stage = self._fluid
        solver = PressureSolver(elimination, networks, not self._triangular, stage.solvers)
        if compliance is None or self._displacement is None or not self.settings.long_waves:
            return solver

        def solver_for(block: NetworkBlock) -> Solver:
            return network_solver(block, "auto", None, stage.solvers, Report(), "long_waves_")

        return add_long_waves(
            solver, blocks, compliance, self._displacement, solver_for, stage.solvers, stage.report
        )
