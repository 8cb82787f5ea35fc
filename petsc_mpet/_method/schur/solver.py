"""The solver for all pressures: an approximate inverse of the Schur complement S + B A⁻¹ Bᵀ.

A is the displacement block, S is the block of all pressures, and B couples the two. The solver is

    Ŝ⁻¹ = Z C⁻¹ Zᵀ + Z₀ T⁻¹ Z₀ᵀ + (S + B D Bᵀ)⁻¹.

The first two terms replace B A⁻¹ Bᵀ by a mass matrix weighted by the solid's *compliance* (see
`elimination.py`). T is then the block of the total pressure, and C is the *network block*: that of
the fluid networks' pressures, once the total pressure is eliminated. Z and Z₀ are the bases of
their two subspaces. In an anisotropic solid, `directions.py` corrects the sum of these terms.

The last term, with a diagonal D, is Cahouet and Chabard's. It is added where slowly varying
pressures, or *long waves*, need it (see `long_waves.py`).

The *front end* is the adapter to the user's finite element library, and the *model* has the
parameters that the user has stated. A `Scope` owns PETSc objects, and destroys them at the same
point on all ranks.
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
    """The compliance that replaces B A⁻¹ Bᵀ. Its matrix is valid until the end of the set-up."""
    inverse_norm: float
    """The largest ‖e‖ / ‖C⁻¹Ce‖ measured for an error e, with the networks' solver as C⁻¹."""


class SchurComplement:
    """Builds the solver for the pressures, and caches what depends only on their spaces."""

    def __init__(self, front_end: FrontEnd, settings: Settings, scope: Scope) -> None:
        self._front_end, self._settings = front_end, settings
        self._subspaces = front_end.network_subspaces(scope)
        self._scope = scope.own(Scope())
        self._unweighted_mass: PETSc.Mat | None = None
        """The mass matrix, which is assembled when an estimate of the compliance first needs it."""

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
        """Return the solver for Ŝ, whose KSPs belong to `solvers`.

        `displacement` is the solver for A, and `form` is the value of `pc_mpet_type`. `temporary`
        owns the matrices that are needed only during the set-up.
        """
        settings, triangular = self._settings, form == "triangular"
        mass = self._compliance(blocks, displacement, model, solvers, temporary)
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
            unweighted = self._front_end.mass(temporary, networks=True)
            raise Indefinite(f"{error} {wrong_sign(blocks, unweighted)}") from None

        parts = elimination.parts(networks.solver.operator, not triangular, solvers)
        inverse = subspace_correction(parts)
        # Both corrections replace the fluxes' mass matrix by its diagonal. They are omitted if that
        # was too inaccurate for the networks' first candidate solver.
        if mass is not None and (networks.is_first or not fluxes):
            if triangular and not mass.isotropic:
                inverse = correct_for_directions(inverse, blocks, mass, displacement, solvers)
            if settings.long_waves:
                waves = LongWaves(blocks, mass, displacement, solvers).parts()
                inverse = subspace_correction([(IDENTITY, inverse), *waves])
        assert networks.convergence is not None
        return PressureSolver(inverse, mass, networks.convergence.inverse_norm)

    def _compliance(
        self,
        blocks: Blocks,
        displacement: Operator,
        model: Model,
        solvers: InnerSolvers,
        scope: Scope,
    ) -> SchurMass | None:
        """Return the compliance from the UFL form, or else an estimate from the matrix.

        The stated parameters are checked against the form and the matrix. A rebuild that keeps
        `solvers.choices` reads the form again only if there are stated parameters to check. The
        result is None without a displacement, or with local fields such as a porosity.
        """
        front_end, report = self._front_end, solvers.report
        if front_end.fields.count(Role.LOCAL):  # Their elimination has added the compliance to S.
            return None
        front_end.check(report)
        mass, isotropic = None, solvers.choices.get("isotropic")
        if isotropic is None or model.stated:
            mass = front_end.compliance(scope)
            solvers.choices["isotropic"] = isotropic = mass is not None
            self._scope.destroy()
            self._unweighted_mass = None
            if blocks.symmetrized is None:
                audit(model, blocks, mass, front_end, report)
            elif mass is not None and blocks.total_pressure is None:
                mass = replace(mass, loads=mass.loads * blocks.symmetrized.shares[1:])
        if mass is not None or blocks.displacement is None:
            return mass
        self._unweighted_mass = self._unweighted_mass or front_end.mass(self._scope, networks=False)
        mass = estimate_compliance(
            blocks, self._unweighted_mass, displacement, model, scope, report
        )
        return replace(mass, isotropic=isotropic)
