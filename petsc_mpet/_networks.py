"""The choice of solver for the networks, and of P."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ._blocks import Blocks
from ._congruence import Congruence, congruence
from ._coupled import coupled_solver
from ._errors import MPETError
from ._fields import Compliance, Discretisation
from ._inner import InnerSolvers
from ._linalg import Scope, scale
from ._modes import ModeSolver, mode_matrices
from ._network_block import NetworkBlock
from ._options import Settings
from ._parameters import Model
from ._pressures import Splitting
from ._probes import Survey
from ._solver import Solver

# The cosine between modes that parameters rounded to a few digits may leave.
_CLOSE_ENOUGH = 0.02


class NetworkSolver:
    """Congruence where one P decouples the networks, and else a solver for all at once."""

    solver: Solver
    report: list[str]
    """What was chosen and why, for `-ksp_view`."""
    contradiction: str | None = None

    def __init__(
        self,
        blocks: Blocks,
        splitting: Splitting,
        compliance: Compliance | None,
        model: Model,
        settings: Settings,
        discretisation: Discretisation,
        solvers: InnerSolvers,
    ) -> None:
        survey = Survey(splitting.network_block)
        P = survey.transform()
        pencil = model.pencil(solid=compliance is not None, reduced=splitting.reduced)
        method, why = _choose(settings, survey, P, blocks, compliance)
        self.report = [f"networks: {method}, {why}"]
        if method == "coupled multigrid":
            self.solver = coupled_solver(survey, P[:, 0], solvers)
        elif method == "congruence" and settings.omit_storage:
            self.solver = self._without_storage(survey, pencil, model, discretisation, solvers)
        else:
            exact = not blocks.fields.separate_nodes
            P = (
                self._transform(survey, P, pencil, exact)
                if method == "congruence"
                else np.eye(len(P))
            )
            self.solver = ModeSolver(P, mode_matrices(survey, P, solvers.scope), solvers)

    def _transform(
        self, survey: Survey, found: NDArray, pencil: tuple[NDArray, NDArray] | None, exact: bool
    ) -> NDArray:
        """Return the stated parameters' P if it fits the operator, and else the operator's.

        Unless the pencil is `exact` for this discretisation, a misfit is not the user's.
        """
        if pencil is not None:
            stated = congruence(*pencil)
            if survey.coupling_left_by(stated.P) < _CLOSE_ENOUGH:
                self._describe(stated)
                return stated.P
            if exact:
                self.contradiction = (
                    "their P leaves the networks coupled; check pc_mpet_dt and units"
                )
        self.report += ["P, from the operator:", *map(_row, found)]
        for name, energies in zip(("rough", "smooth"), survey.modal_energies(found), strict=True):
            self.report += [f"modal coefficients, as energies of a {name} probe:", _row(energies)]
        return found

    def _without_storage(
        self,
        survey: Survey,
        pencil: tuple[NDArray, NDArray] | None,
        model: Model,
        discretisation: Discretisation,
        solvers: InnerSolvers,
    ) -> Solver:
        """Return the paper's main variant, in which neither P nor the modes know of storage."""
        with Scope() as temporary:
            mass = discretisation.mass(temporary, networks=True)
            if pencil is None or mass is None:
                raise MPETError(
                    "pc_mpet_omit_storage needs all parameters stated, and a mass matrix."
                )
            stated = congruence(pencil[0], pencil[1] - np.diag(model.storage))
            modes = mode_matrices(survey, stated.P, solvers.scope)
            mass, free = temporary.own(mass.duplicate(copy=True)), survey.shared
            scale(mass, free, free)
            for mode, storage in zip(modes, model.storage @ stated.P**2, strict=True):
                mode.axpy(-storage, mass, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.report.append("storage is left out of Gamma")
        self._describe(stated)
        return ModeSolver(stated.P, modes, solvers)

    def _describe(self, stated: Congruence) -> None:
        self.report += ["P, from the parameters:", *map(_row, stated.P)]
        self.report += ["modal coefficients, conductivity times dt:", _row(stated.K)]
        self.report += ["modal coefficients, Gamma:", _row(stated.Gamma)]


def _choose(
    settings: Settings, survey: Survey, P: NDArray, blocks: Blocks, compliance: Compliance | None
) -> tuple[str, str]:
    """Return the method and the reason for it."""
    if settings.type == "naive":
        return "one at a time", "with P = I"
    if settings.network_solver != "auto":
        method = "congruence" if settings.network_solver == "congruence" else "coupled multigrid"
        return method, "by pc_mpet_network_solver"
    if obstacle := _obstacle(survey, P, blocks, compliance):
        return "coupled multigrid", obstacle
    return "congruence", "as one P decouples them everywhere"


def _obstacle(
    survey: Survey, P: NDArray, blocks: Blocks, compliance: Compliance | None
) -> str | None:
    """Return why congruence would fail, if it would."""
    if survey.is_decoupled_by(P):
        return None
    if survey.boundaries_differ():
        return "as their Dirichlet boundaries differ"
    if blocks.fields.separate_nodes and compliance is not None and compliance.uniform:
        # Eliminating a total pressure from another space adds a third, but harmless, term.
        with Scope() as temporary:
            basis = temporary.own(blocks.selection(blocks.networks))
            model = Survey(NetworkBlock(blocks.pressures, basis, blocks.networks))
            if model.is_decoupled_by(model.transform()):
                return None
    return "as coefficients or boundary terms vary from one to another in space"


def _row(values: NDArray) -> str:
    return "  " + " ".join(f"{value:13.6g}" for value in values)
