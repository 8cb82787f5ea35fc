"""The choice of solver for the networks, and of P."""

import numpy as np
from numpy.typing import NDArray

from ..._model import Pencil, congruence
from ..._petsc import Scope
from ..._report import Report
from ..._solvers import Defaults, InnerSolvers, Operator, Smoothing
from ..._system import NetworkBlock
from .coupled import coupled_solver
from .modes import mode_solver
from .probes import Probes

# The cosine between modes that parameters rounded to a few digits may leave.
_CLOSE_ENOUGH = 0.02


class Decoupling:
    """Congruence where one P decouples the networks, and else a solver for all at once."""

    P: NDArray | None
    measured: NDArray
    """The P that decouples the networks on average, even if it does not at every node."""

    def __init__(
        self, block: NetworkBlock, method: str = "auto", pencil: Pencil | None = None
    ) -> None:
        """`method` may overrule that with "congruence", "coupled" or "naive"."""
        self._probes = probes = Probes(block)
        self.report = report = Report()
        self.measured = P = probes.transform()
        self._obstacle = obstacle = _obstacle(probes, P) if method == "auto" else None
        why = "by pc_mpet_network_solver"
        self._is_undecided = bool(obstacle) and not probes.is_weakly_coupled()
        if obstacle:
            self._do_without_congruence(is_weak=not self._is_undecided)
        elif method == "coupled":
            report.decide(f"networks: coupled, {why}")
            self.P = None
        elif method == "naive":
            report.decide("networks: one at a time, with P = I")
            self.P = np.eye(len(P))
        else:
            why = "as one P decouples them everywhere" if method == "auto" else why
            report.decide(f"networks: congruence, {why}")
            self.P = _stated_or_measured(probes, P, pencil, report)

    @property
    def is_exact(self) -> bool:
        """Whether nothing was seen to keep P from decoupling them."""
        return not self._obstacle

    def solver(
        self,
        name: str,
        options: Defaults,
        solvers: InnerSolvers,
        coupled: Defaults | None = None,
        smoothing: Smoothing | None = None,
    ) -> Operator:
        """Return a solver whose KSPs have the prefix `mpet_` + name.

        Each mode gets these `options`. Where the networks stay coupled they get the options
        `coupled`, or else coupled multigrid.
        """
        probes = self._probes
        if apart := self.try_one_at_a_time(name, options, own := solvers.branch(), smoothing):
            solvers.adopt(own)
            return apart
        own.destroy()
        if self.P is not None:
            return mode_solver(probes, self.P, name, options, solvers, smoothing)
        ksp = coupled_solver(probes, self.measured[:, 0], solvers, name, coupled, not self.is_exact)
        if smoothing is None:
            return solvers.inverse(ksp)
        with Scope() as temporary:
            whole = temporary.own(probes.block.whole())
            return smoothing.smoother(whole, solvers.scope).around(solvers.inverse(ksp))

    def try_one_at_a_time(
        self,
        name: str,
        options: Defaults,
        solvers: InnerSolvers,
        smoothing: Smoothing | None = None,
    ) -> Operator | None:
        """Take P = I and return its solver, if that shows diffusion to outweigh the coupling."""
        if not self._is_undecided or solvers.options.tune_pc(name):
            return None
        solver = mode_solver(
            self._probes, np.eye(len(self.measured)), name, options, solvers, smoothing
        )
        self._do_without_congruence(is_weak := self._probes.is_weakly_coupled(solver))
        self._is_undecided = False
        return solver if is_weak else None

    def _do_without_congruence(self, is_weak: bool) -> None:
        self.P, self.report = np.eye(len(self.measured)) if is_weak else None, Report()
        how, more = ("one at a time", " and their coupling is weak") if is_weak else ("coupled", "")
        self.report.decide(f"networks: {how}, {self._obstacle}{more}")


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
