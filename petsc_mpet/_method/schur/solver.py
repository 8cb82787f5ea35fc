"""The solver for all pressures, as a sum over subspaces:

    Ŝ⁻¹ = Z C⁻¹ Zᵀ + E T⁻¹ Eᵀ + (S + B D Bᵀ)⁻¹.

C is the networks' block once the total pressure is eliminated, and T is the total pressure's own.
The last term, for long waves, is Cahouet and Chabard's.
"""

from dataclasses import dataclass, replace
from functools import cache

from petsc4py import PETSc

from ..._audit import audit
from ..._diagnosis import wrong_sign
from ..._model import Model
from ..._options import Settings
from ..._petsc import Scope
from ..._report import Indefinite
from ..._solvers import IDENTITY, InnerSolvers, Operator, subspace_correction
from ..._system import Blocks, FrontEnd, Role, SchurMass
from ..condensation import Fluxes
from ..networks import network_solver, without_storage
from .compliance import estimate_compliance
from .directions import correct_for_directions
from .elimination import Elimination, needs_elimination
from .long_waves import LongWaves


@dataclass(frozen=True)
class PressureSolver:
    inverse: Operator
    """Ŝ⁻¹."""
    mass: SchurMass | None
    """The mass matrix that stands for B A⁻¹ Bᵀ in Ŝ. It lasts until the end of the set-up."""
    inverse_norm: float
    """The largest factor by which the networks' solver was seen to understate an error."""


class SchurComplement:
    """Builds the solver of the pressures, and keeps what depends on their spaces alone."""

    def __init__(self, front_end: FrontEnd, settings: Settings, scope: Scope) -> None:
        self._front_end, self._settings = front_end, settings
        self._subspaces = front_end.network_subspaces(scope)
        self._scope = scope.own(Scope())
        self._plain: PETSc.Mat | None = None
        """The mass matrix without a weight, once an estimate of the compliance has needed it."""

    @PETSc.Log.EventDecorator("MPETSetUpFluid")
    def build(
        self,
        blocks: Blocks,
        displacement: Operator,
        fluxes: Fluxes | None,
        model: Model,
        form: str,
        solvers: InnerSolvers,
        temporary: Scope,
    ) -> PressureSolver:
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
        try:
            points = cache(self._front_end.network_points)
            networks = network_solver(
                block, actual, self._subspaces, method, pencil, points, solvers
            )
        except Indefinite as error:
            plain = self._front_end.mass(temporary, networks=True)
            raise Indefinite(f"{error} {wrong_sign(blocks, plain)}") from None

        parts = elimination.parts(networks.solver.operator, not triangular, solvers)
        inverse = subspace_correction(parts)
        # Both corrections take the diagonal of the fluxes' mass matrix for the whole of it.
        if mass is not None and (networks.is_first or not fluxes):
            if triangular and not mass.isotropic:
                inverse = correct_for_directions(inverse, blocks, mass, displacement, solvers)
            if settings.long_waves:
                waves = LongWaves(blocks, mass, displacement, solvers).parts()
                inverse = subspace_correction([(IDENTITY, inverse), *waves])
        assert networks.convergence is not None
        return PressureSolver(inverse, mass, networks.convergence.inverse_norm)

    def _mass(
        self,
        blocks: Blocks,
        displacement: Operator,
        model: Model,
        solvers: InnerSolvers,
        scope: Scope,
    ) -> SchurMass | None:
        """Return the form's, against which the stated parameters are held, or else an estimate.

        While the choices are kept, the form is read again only to check stated parameters.
        """
        front_end, report = self._front_end, solvers.report
        if front_end.fields.count(Role.LOCAL):  # Their elimination has taken the solid in.
            return None
        front_end.check(report)
        mass, isotropic = None, solvers.choices.get("isotropic")
        if isotropic is None or model.stated:
            mass = front_end.compliance(scope)
            solvers.choices["isotropic"] = isotropic = mass is not None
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
