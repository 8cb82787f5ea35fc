"""Choosing how to solve for the fluid networks: decoupled by a matrix P, or all together.

The *network block* C couples the pressures of J networks. With constant coefficients it is
K⊗L + Γ⊗M, where L is the Laplacian, M is the mass matrix, and the *pencil* (K, Γ) is two J×J
matrices. There are three ways to solve with C:

- By *congruence*. The change of variables p = (P⊗I) p̃ makes PᵀKP and PᵀΓP diagonal, and each new
  variable, or *mode*, gets a scalar solver. These are equations (3.4), (4.18) and (4.19) of
  Piersanti et al., "Parameter robust preconditioning by congruence for multiple-network
  poroelasticity", with storage included in Γ.
- *One at a time*, with P = I. This ignores the coupling, and is chosen if no P decouples the
  networks at every node but their coupling is weak.
- *Coupled*, by a multigrid method on the whole block, in all other cases.

P is computed from the user's stated parameters if these fit the matrix. Otherwise it is measured
from C's energies for a rough and a smooth vector, the *probes*.
"""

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

# The stated parameters' P is accepted if the cosine between any two of its modes, in C's inner
# product, is below this. That allows for parameters that were rounded to a few digits.
_MAX_COSINE = 0.02


class Decoupling:
    """The choice among congruence, one network at a time, and a coupled solver, for one block."""

    P: NDArray | None
    """The change of variables, or None if the networks are solved together."""
    measured: NDArray
    """The P that decouples the networks on average, even if it does not at every node."""

    def __init__(
        self, block: NetworkBlock, method: str = "auto", pencil: Pencil | None = None
    ) -> None:
        """`method` is "auto", or forces the choice: "congruence", "coupled" or "naive" (P = I)."""
        self._probes = probes = Probes(block)
        self.report = report = Report()
        self.measured = P = probes.transform()
        self._obstacle = obstacle = _why_congruence_fails(probes, P) if method == "auto" else None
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
        """False if the automatic choice found that no P decouples the networks at every node."""
        return not self._obstacle

    def solver(
        self,
        name: str,
        options: Defaults,
        solvers: InnerSolvers,
        coupled: Defaults | None = None,
        smoothing: Smoothing | None = None,
    ) -> Operator:
        """Return a solver for the block, whose KSPs have the prefix `mpet_` + name.

        Each mode's KSP gets `options` as its defaults. If the networks are solved together, the KSP
        gets the options `coupled`, or coupled multigrid if that is None. With `smoothing`, an
        incomplete factorization is applied before and after each KSP.
        """
        probes = self._probes
        if separate := self.try_one_at_a_time(name, options, branch := solvers.branch(), smoothing):
            solvers.adopt(branch)
            return separate
        branch.destroy()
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
        """Return the solver with P = I if diffusion proves to outweigh the coupling, else None.

        The block's row sums omit diffusion, so they can make the coupling look stronger than it is.
        If they have left the choice open, this builds the solver with P = I, uses it to bound each
        network's diffusion from below, and sets `P` accordingly.
        """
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


def _why_congruence_fails(probes: Probes, P: NDArray) -> str | None:
    """Return the reason why P does not decouple the networks, for `-ksp_view`, or None."""
    if probes.is_decoupled_by(P):
        return None
    if probes.boundaries_differ():
        return "as their Dirichlet boundaries differ"
    if probes.block.idealised is not None:
        idealised = Probes(probes.block.idealised)
        if idealised.is_decoupled_by(idealised.transform()):
            return None
    return "as their coefficients or boundary terms vary differently in space"


def _stated_or_measured(
    probes: Probes, measured: NDArray, pencil: Pencil | None, report: Report
) -> NDArray:
    """Return the stated parameters' P if it decouples the block, and otherwise the measured P."""
    if pencil is not None:
        stated = congruence(pencil.K, pencil.Gamma)
        if probes.coupling_left_by(stated.P) < _MAX_COSINE:
            report.note("P, from the parameters:", *map(_row, stated.P))
            report.note("modal coefficients, conductivity times dt:", _row(stated.K))
            report.note("modal coefficients, Gamma:", _row(stated.Gamma))
            return stated.P
        if pencil.exact:
            report.contradict(
                "the change of variables P that they give leaves the networks coupled; check "
                "pc_mpet_dt and units"
            )
    report.note("P, from the operator:", *map(_row, measured))
    for name, energies in zip(("rough", "smooth"), probes.modal_energies(measured), strict=True):
        report.note(f"modal coefficients, as energies of a {name} probe:", _row(energies))
    return measured


def _row(values: NDArray) -> str:
    return "  " + " ".join(f"{value:13.6g}" for value in values)
