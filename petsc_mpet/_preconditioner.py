"""The steps of the method, and which of them are redone when."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ._audit import audit
from ._block_forms import Apart, Diagonal, Triangular, check_method, form_for
from ._condensation import Action, Core, renumbering_for
from ._krylov import PCInfo, SolveCache
from ._model import Model
from ._networks import Networks, network_solver, serving_solver
from ._options import Settings
from ._paper_variant import without_storage
from ._petsc import InnerSolvers, Scope, Solver, Transposable, has_package, version
from ._report import Report
from ._schur import (
    Elimination,
    PressureSolver,
    add_long_waves,
    correct_for_directions,
    estimate_compliance,
    needs_elimination,
)
from ._solid import DisplacementSolver
from ._system import (
    Blocks,
    Fingerprint,
    FrontEnd,
    Layout,
    NetworkBlock,
    ReducedOperator,
    SchurMass,
    layout_of,
)


class _Stage:
    """Solvers that are built and dropped together, and what is said about them."""

    def __init__(self, pc: PETSc.PC) -> None:
        self.solvers, self.report = InnerSolvers(pc), Report()
        self.inverse_norm = 1.0

    def clear(self) -> None:
        self.solvers.destroy()
        self.report.clear()


class Preconditioner:
    """The solid's solver, which lasts while its block does, and the rest, which is cheap."""

    apply: Action
    _layout: Layout
    _model: Model
    _reduced_operator: ReducedOperator | None
    _diagonal: NDArray

    def __init__(self, pc: PETSc.PC, front_end: FrontEnd, settings: Settings) -> None:
        self.front_end, self.settings, self._fields = front_end, settings, front_end.fields
        self._solid, self._fluid = self._stages = _Stage(pc), _Stage(pc)
        self._displacement: PETSc.KSP | None = None
        self._fingerprint: Fingerprint | None = None
        self._type, self._symmetric = "", True
        self._scope, self.cache = Scope(), SolveCache()
        self._renumbering = renumbering_for(pc, front_end, self._scope)
        self._labels = self._fields.labels()
        if self._renumbering is not None:
            self._labels = self._renumbering.extend(self._labels)
        self._solid_rows = (self._labels == 0) & (self._fields.displacement is not None)

    def update(self, pc: PETSc.PC, model: Model, method: str) -> None:
        """Redo the steps that depend on anything that has changed since the last call."""
        operator, stage = self.front_end.operator(pc), self._fluid
        fingerprint, self._version = Fingerprint(operator, self._solid_rows), version(operator)
        if not self._drop_what_is_outdated(fingerprint, model, self._type_for(method)):
            return
        check_method(method, self._triangular, symmetric=True)
        with Scope() as temporary:
            core = Core(
                operator, self._renumbering, self.front_end, stage.solvers, stage.report, temporary
            )
            blocks = self._blocks(core, fingerprint, temporary)
            check_method(method, self._triangular, self._symmetric)
            if self._displacement is None:
                self._displacement = self._displacement_solver(blocks, core, operator)
            with PETSc.Log.Event("MPETSetUpFluid"):
                compliance = self._compliance(blocks, temporary)
                elimination = self._eliminate_total_pressure(blocks, compliance, temporary)
                networks = self._network_solver(core, blocks, elimination, compliance, temporary)
                stage.inverse_norm = networks.inverse_norm
                pressures = self._schur_solver(blocks, compliance, elimination, networks)
            form = self._block_form(pc, blocks, core, pressures)
            definite = self._type != "triangular"
            self.apply, self._layout = core.wrap(
                form.apply, layout_of(blocks, compliance), definite
            )
            self._reduced_operator = core.reduced_operator(blocks, self._layout)
        self._fingerprint = fingerprint

    def match_ksp_type(self, pc: PETSc.PC, method: str, in_use: bool) -> None:
        """Take the form for this Krylov method, unless the user has chosen one or it is in use."""
        if not in_use and self._type != self._type_for(method):
            self.update(pc, self._model, method)
        check_method(method, self._triangular, self._symmetric)

    def info(self, operator: PETSc.Mat, transpose: bool) -> PCInfo:
        """Return what the set-up has shown, as far as it holds for this operator."""
        present, copy = version(operator), self._reduced_operator
        current, inverse_norm = present == self._version, max(x.inverse_norm for x in self._stages)
        if not (copy and current and (copy.transposable or not transpose)):
            copy = None
        return PCInfo(self._layout, inverse_norm, copy, self._layout, present, current)

    def failed(self, flexible: bool) -> bool:
        return any(stage.solvers.failed(flexible) for stage in self._stages)

    def warnings(self) -> dict[str, str]:
        return self._solid.report.warnings | self._fluid.report.warnings

    def view(self, viewer: PETSc.Viewer) -> None:
        parameters = [f"  {line}" for line in self._model.describe()]
        lines = [f"type: {self._type}", f"fields: {self._fields.description}"]
        lines += ["parameters:" if parameters else "parameters: from the operator", *parameters]
        if not has_package("hypre"):
            lines.append("multigrid: GAMG in place of BoomerAMG, as this PETSc has no hypre")
        for line in lines + self._solid.report.lines + self._fluid.report.lines:
            viewer.printfASCII(line + "\n")
        for ksp in self._solid.solvers.made + self._fluid.solvers.made:
            ksp.view(viewer)

    def destroy(self) -> None:
        self._fluid.clear()
        self._solid.clear()
        self._scope.destroy()

    @property
    def _triangular(self) -> bool:
        """Whether there is a block to solve before the pressures, and it is."""
        has_block = self._fields.displacement is not None or self._fields.fluxes
        return self._type == "triangular" and bool(has_block)

    def _type_for(self, method: str) -> str:
        return self.settings.type or form_for(method)

    def _drop_what_is_outdated(self, new: Fingerprint, model: Model, kind: str) -> bool:
        """Return whether anything was."""
        old = self._fingerprint
        if old is None or kind != self._type or not new.same_solid(old, self._diagonal):
            self._solid.clear()
            self._displacement = None
        elif model.describe() == self._model.describe() and new.same_fluid(
            old, self._diagonal, self._labels
        ):
            return False
        self._fluid.clear()
        self._reduced_operator = None
        self._type, self._model = kind, model
        return True

    def _blocks(self, core: Core, outer: Fingerprint, temporary: Scope) -> Blocks:
        fingerprint = Fingerprint(core.matrix, core.fields.solid()) if core.steps else outer
        # A PC of the user's may rely on the block's having the rows of the displacement's space.
        all_nodes, scope = (
            self._solid.solvers.chose("displacement_pc_type"),
            self._fluid.solvers.scope,
        )
        blocks = Blocks(core.matrix, core.fields, fingerprint, bool(all_nodes), scope, temporary)
        self._symmetric = blocks.symmetric and core.symmetric
        self._diagonal = np.zeros(len(outer.solid)) if core.steps else blocks.diagonal
        if blocks.symmetrized is not None:
            self._fluid.report.note("operator: not symmetric, so built on the nearest MPET system")
        return blocks

    def _displacement_solver(
        self, blocks: Blocks, core: Core, operator: PETSc.Mat
    ) -> PETSc.KSP | None:
        if self._fields.displacement is None:
            return None
        near, stage = core.null_space(operator.getNearNullSpace()), self._solid
        with PETSc.Log.Event("MPETSetUpSolid"):
            solver = DisplacementSolver(blocks, near, self.front_end, stage.solvers, stage.report)
        stage.inverse_norm = solver.inverse_norm
        return solver.ksp

    def _block_form(
        self, pc: PETSc.PC, blocks: Blocks, core: Core, pressures: Transposable
    ) -> Diagonal:
        coupled = self._triangular and self._displacement is not None
        form = (Apart if self._fields.local else Triangular) if coupled else Diagonal
        null_space = core.null_space_of(pc.getOperators()[0])
        return form(blocks, self._displacement, pressures, null_space, self._fluid.solvers.scope)

    def _compliance(self, blocks: Blocks, temporary: Scope) -> SchurMass | None:
        """Return the form's, against which the stated parameters are held, or else an estimate."""
        if self._fields.local:  # Their elimination has taken in the solid's response.
            return None
        front_end, model, report = self.front_end, self._model, self._fluid.report
        compliance = front_end.compliance(temporary)
        front_end.check(report)
        if blocks.symmetrized is None:
            audit(model, blocks, compliance, front_end, report)
        elif compliance is not None and blocks.total_pressure is None:
            compliance = replace(compliance, loads=compliance.loads * blocks.symmetrized.shares[1:])
        if compliance is None and self._displacement is not None:
            mass = front_end.mass(temporary, networks=False)
            return estimate_compliance(blocks, mass, self._displacement, model, temporary, report)
        return compliance

    def _eliminate_total_pressure(
        self, blocks: Blocks, compliance: SchurMass | None, temporary: Scope
    ) -> Elimination:
        wanted = self.settings.eliminate
        if wanted is None:
            wanted = self._triangular or needs_elimination(blocks, compliance)
        if blocks.total_pressure is not None:
            how = "eliminated" if wanted else "mass matrix over 2 mu"
            self._fluid.report.note(f"total pressure: {how}")
        return Elimination(blocks, compliance, wanted, self._fluid.solvers.scope, temporary)

    def _network_solver(
        self,
        core: Core,
        blocks: Blocks,
        elimination: Elimination,
        compliance: SchurMass | None,
        temporary: Scope,
    ) -> Networks:
        block, stage = elimination.network_block, self._fluid
        actual = core.fluxes.darcy(block, blocks.row_factors, temporary) if core.fluxes else block
        method = "naive" if self._type == "naive" else self.settings.network_solver
        exact = not self._fields.separate_nodes and block.symmetric and not self._fields.fluxes
        exact &= not self._fields.local
        pencil = self._model.pencil(compliance is not None, elimination.reduced, exact)
        if self.settings.omit_storage and method != "naive":
            block, pencil = without_storage(block, pencil, self._model, self.front_end, temporary)
            stage.report.note("storage is left out of Gamma")
        subspaces, dimension = self.front_end.network_subspaces(temporary), self._fields.dimension
        return serving_solver(
            block, actual, subspaces, method, pencil, dimension, stage.solvers, stage.report
        )

    def _schur_solver(
        self,
        blocks: Blocks,
        compliance: SchurMass | None,
        elimination: Elimination,
        networks: Networks,
    ) -> Transposable:
        stage = self._fluid
        solver: Transposable = PressureSolver(
            elimination, networks.solver, not self._triangular, stage.solvers
        )
        if compliance is None or self._displacement is None or networks.with_fluxes:
            return solver
        if self._triangular and not compliance.isotropic:
            solver = correct_for_directions(
                solver, blocks, compliance, self._displacement, stage.solvers, stage.report
            )
        if not self.settings.long_waves:
            return solver

        def solver_for(block: NetworkBlock) -> Solver:
            return network_solver(block, "auto", None, stage.solvers, Report(), "long_waves_")

        return add_long_waves(
            solver, blocks, compliance, self._displacement, solver_for, stage.solvers, stage.report
        )
