"""The choice of solver for the networks, and of P."""

import numpy as np
from numpy.typing import NDArray

from .._model import Pencil, congruence
from .._petsc import CHOLESKY, LU, InnerSolvers, Solver
from .._report import Report
from .._system import NetworkBlock
from .coupled import coupled_solver
from .modes import ModeSolver
from .probes import Probes

# The cosine between modes that parameters rounded to a few digits may leave.
_CLOSE_ENOUGH = 0.02


def network_solver(
    block: NetworkBlock,
    method: str,
    pencil: Pencil | None,
    solvers: InnerSolvers,
    report: Report,
    name: str = "network_",
    factored: bool = False,
) -> Solver:
    """Return congruence where one P decouples the networks, and else a solver for all at once.

    `method` is "auto", or overrules that with "congruence", "coupled" or "naive". The inner
    solvers have the prefix `mpet_` + name, and are multigrid cycles unless `factored`.
    """
    probes = Probes(block)
    direct = (CHOLESKY if block.symmetric else LU) if factored else None
    P = probes.transform()
    obstacle = _obstacle(probes, P) if method == "auto" else None
    why = obstacle or "by pc_mpet_network_solver"
    if obstacle and probes.is_weakly_coupled():
        report.note(f"networks: one at a time, {why} and their coupling is weak")
        P = np.eye(len(P))
    elif method == "coupled" or obstacle:
        report.note(f"networks: coupled{'' if factored else ' multigrid'}, {why}")
        return coupled_solver(probes, P[:, 0], solvers, name, direct)
    elif method == "naive":
        report.note("networks: one at a time, with P = I")
        P = np.eye(len(P))
    else:
        why = "as one P decouples them everywhere" if method == "auto" else why
        report.note(f"networks: congruence, {why}")
        P = _stated_or_measured(probes, P, pencil, report)
    return ModeSolver(probes, P, solvers, name, direct)


def _obstacle(probes: Probes, P: NDArray) -> str | None:
    """Return why congruence would fail, if it would."""
    if probes.is_decoupled_by(P):
        return None
    if probes.boundaries_differ():
        return "as their Dirichlet boundaries differ"
    if probes.block.idealised is not None:
        idealised = Probes(probes.block.idealised)
        if idealised.is_decoupled_by(idealised.transform()):
            return None
    return "as coefficients or boundary terms vary from one to another in space"


def _stated_or_measured(
    probes: Probes, measured: NDArray, pencil: Pencil | None, report: Report
) -> NDArray:
    """Return the stated parameters' P if it fits the operator, and else the operator's."""
    if pencil is not None:
        stated = congruence(pencil.K, pencil.Gamma)
        if probes.coupling_left_by(stated.P) < _CLOSE_ENOUGH:
            report.note("P, from the parameters:", *map(_row, stated.P))
            report.note("modal coefficients, conductivity times dt:", _row(stated.K))
            report.note("modal coefficients, Gamma:", _row(stated.Gamma))
            return stated.P
        if pencil.exact:
            report.contradict("their P leaves the networks coupled; check pc_mpet_dt and units")
    report.note("P, from the operator:", *map(_row, measured))
    for name, energies in zip(("rough", "smooth"), probes.modal_energies(measured), strict=True):
        report.note(f"modal coefficients, as energies of a {name} probe:", _row(energies))
    return measured


def _row(values: NDArray) -> str:
    return "  " + " ".join(f"{value:13.6g}" for value in values)
