"""The solver for all pressures, as a sum over subspaces:

    Ŝ⁻¹ = Z C⁻¹ Zᵀ + E T⁻¹ Eᵀ + (S + B D Bᵀ)⁻¹.

C is the networks' block once the total pressure is eliminated, and T is the total pressure's own.
The last term, for long waves, is Cahouet and Chabard's.
"""

from dataclasses import replace

from petsc4py import PETSc

from ..._audit import audit
from ..._model import Model
from ..._options import Settings
from ..._petsc import Scope
from ..._solvers import IDENTITY, InnerSolvers, Operator, subspace_correction
from ..._system import Blocks, FrontEnd, Role, SchurMass
from ..condensation import Fluxes
from ..networks import Networks, without_storage
from .compliance import estimate_compliance
from .directions import correct_for_directions
from .elimination import Elimination, needs_elimination
from .long_waves import LongWaves


class SchurComplement:
    def __init__(self, front_end: FrontEnd, settings: Settings, scope: Scope) -> None:
        self._front_end, self._settings = front_end, settings
        self._networks = Networks(front_end, scope)
        self._scope = scope.own(Scope())
        self._plain: PETSc.Mat | None = None
        """The mass matrix without a weight."""

    @PETSc.Log.EventDecorator("MPETSetUpFluid")
    def update(
        self,
        blocks: Blocks,
        displacement: Operator,
        fluxes: Fluxes | None,
        model: Model,
        form: str,
        solvers: InnerSolvers,
        temporary: Scope,
    ) -> tuple[Operator, SchurMass | None]:
        """Return Ŝ⁻¹, and the mass matrix that stands for B A⁻¹ Bᵀ in it."""
        settings, triangular = self._settings, form == "triangular"
        mass = self._mass(blocks, displacement, model, solvers, temporary)
        eliminate = settings.eliminate
        if eliminate is None:
            eliminate = triangular or needs_elimination(blocks, mass)
        if blocks.total_pressure is not None:
            how = "eliminated" if eliminate else "mass matrix over 2 mu"
            solvers.report.note(f"total pressure: {how}")
        elimination = Elimination(blocks, mass, eliminate, temporary)

        block, fields = elimination.network_block, self._front_end.fields
        actual = fluxes.darcy(block, blocks.row_factors, temporary) if fluxes else block
        method = "naive" if form == "naive" else settings.network_solver
        exact = block.symmetric and not (
            fields.separate_nodes or fluxes or fields.count(Role.LOCAL)
        )
        pencil = model.pencil(mass is not None, elimination.reduced, exact)
        if settings.omit_storage and method != "naive":
            block, pencil = without_storage(block, pencil, model, self._front_end, temporary)
            solvers.report.note("storage is left out of Gamma")
        networks = self._networks.update(block, actual, method, pencil, solvers)

        inverse = subspace_correction(elimination.parts(networks, not triangular, solvers))
        if mass is None or self._networks.with_fluxes:
            return inverse, mass
        if triangular and not mass.isotropic:
            inverse = correct_for_directions(inverse, blocks, mass, displacement, solvers)
        waves = (
            LongWaves(blocks, mass, displacement, solvers).parts() if settings.long_waves else []
        )
        return subspace_correction([(IDENTITY, inverse), *waves]), mass

    def _mass(
        self,
        blocks: Blocks,
        displacement: Operator,
        model: Model,
        solvers: InnerSolvers,
        scope: Scope,
    ) -> SchurMass | None:
        """Return the form's, against which the stated parameters are held, or else an estimate.

        The form is not read again while the operator is much the same, unless for those parameters.
        """
        front_end, report, findings = self._front_end, solvers.report, solvers.findings
        if front_end.fields.count(Role.LOCAL):  # Their elimination has taken the solid in.
            return None
        front_end.check(report)
        mass, isotropic = None, findings.recall("isotropic", blocks.diagonal)
        if isotropic is None or model.stated:
            mass = front_end.compliance(scope)
            findings.keep("isotropic", blocks.diagonal, isotropic := mass is not None)
            self._scope.destroy()
            self._plain = None
            if blocks.symmetrized is None:
                audit(model, blocks, mass, front_end, report)
            elif mass is not None and blocks.total_pressure is None:
                mass = replace(mass, loads=mass.loads * blocks.symmetrized.shares[1:])
        if mass is not None or blocks.displacement is None:
            return mass
        self._plain = self._plain or front_end.mass(self._scope, networks=False)
        mass = estimate_compliance(blocks, self._plain, displacement, model, scope, report)
        return replace(mass, isotropic=isotropic)
