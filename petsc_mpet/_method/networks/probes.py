"""Measuring from the matrix alone how J fluid networks are coupled.

The *network block* C has a block Cᵢⱼ between networks i and j. With constant coefficients
C = K⊗L + Γ⊗M, where L is the Laplacian, M is the mass matrix, and K and Γ are J×J. For nodal values
v, called a *probe*, the J×J table of energies is then

    vᵀCᵢⱼv = Kᵢⱼ vᵀLv + Γᵢⱼ vᵀMv.

A *rough* (random) and a *smooth* (constant) probe give two independent combinations of K and Γ. A
matrix P that diagonalizes both tables by congruence therefore makes PᵀKP and PᵀΓP diagonal too. The
columns of P are the *modes*. An unknown is *free* if it has no Dirichlet condition.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._model import congruence
from ..._petsc import ROUNDING, allreduce, any_rank, random_vector
from ..._report import Indefinite
from ..._solvers import Operator
from ..._system import NetworkBlock, beyond_chance

# A negative energy beyond this fraction of the diagonal comes from a wrong sign, not from rounding.
_NEGATIVE_ENERGY = 1e-10
# Coupling between modes below this fraction of a mode's own energy does not add iterations.
_NEGLIGIBLE_COUPLING = 1e-6
# The coupling is weak if every combination of networks keeps this fraction of its uncoupled energy.
# Ignoring the coupling is then cheaper than coupled multigrid.
_MIN_ENERGY_LEFT = 2 / 3
# The power iterations that improve the load in Barta's inequality, which holds for any positive
# load. This many cost less than the set-up of coupled multigrid.
_POWER_STEPS = 8


class Probes:
    """The tables of energies of a network block, and the tests of its coupling.

    Both probes are zero except at the `shared` nodes, where all networks are free.
    """

    def __init__(self, block: NetworkBlock) -> None:
        self.block, self._comm = block, block.comm
        shared: NDArray = np.asarray(block.free.all(axis=1))
        self.shared = shared
        pressure = shared * random_vector(self._comm, len(shared), "rough pressure")
        self.rough = block.energies(pressure[:, None])
        self.smooth = block.energies(shared[:, None])
        self._size = np.sqrt(allreduce(self._comm, block.magnitude[shared].sum(axis=0)))

    def modal_energies(self, P: NDArray) -> tuple[NDArray, NDArray]:
        """Return the rough and the smooth probe's energy in each mode."""
        return (P * (self.rough @ P)).sum(axis=0), (P * (self.smooth @ P)).sum(axis=0)

    def transform(self) -> NDArray:
        """Return the P that diagonalizes both probes' tables, or raise `Indefinite`."""
        if not self._size.all():
            return np.eye(len(self._size))
        # If exchange exceeds all other terms by sixteen orders of magnitude, a mode's energy is
        # only rounding error. Adding that error's size keeps the tables definite.
        rounding = np.diag(ROUNDING * self._size**2)
        tables, units = [], np.outer(self._size, self._size)
        for table in self.rough, self.smooth:
            spectrum, directions = np.linalg.eigh(table / units)
            if spectrum[0] < -_NEGATIVE_ENERGY:
                # In a nonsymmetric block, advection through the boundary can give the smooth
                # probe's energy either sign.
                if self.block.symmetric or table is self.rough:
                    raise Indefinite("Not an MPET system: the networks' block is not definite.")
                table = units * (directions * np.abs(spectrum) @ directions.T)
            tables.append(table + rounding)
        return congruence(*tables).P

    def coupling_left_by(self, P: NDArray) -> float:
        """Return the largest cosine between two modes of P, in either probe's table of energies."""
        rounding = np.diag(1e3 * ROUNDING * (np.abs(P).T @ self._size) ** 2 + np.finfo(float).tiny)
        worst = 0.0
        for table in self.rough, self.smooth:
            modal = P.T @ table @ P + rounding
            size = np.sqrt(np.abs(modal.diagonal()))
            worst = max(worst, np.abs(np.triu(modal, 1) / size / size[:, None]).max())
        return worst

    def is_decoupled_by(self, P: NDArray) -> bool:
        """Return whether (P⊗I)ᵀC(P⊗I) is block diagonal at every node, not just on average.

        It is block diagonal if it commutes with scaling each mode by a different factor, which is
        tested on a random vector.
        """
        free = self.block.free
        if any_rank(self._comm, (free @ (P != 0)) & (~free @ (P != 0))):
            return False
        # The square root of each mode's energy at each node, if no terms of that energy cancelled.
        gross = np.sqrt(self.block.magnitude) @ np.abs(P)
        modes = _quotient(random_vector(self._comm, free.shape, "coupling of modes"), gross)
        # Each mode keeps only `energy_share` of that energy after the cancellation. The modes are
        # scaled to equal true energy, so that a coupling to a mode of low energy is detected too.
        without_cancellation = (np.abs(P).T @ self._size) ** 2
        energy_share = _quotient(np.abs(self.modal_energies(P)[0]), without_cancellation, 1)
        root_share = np.sqrt(ROUNDING + energy_share)
        modes, factors = modes / root_share, np.linspace(1, 2, len(P))
        gap = self.modal_product(P, modes * factors) - self.modal_product(P, modes) * factors
        tolerance = _NEGLIGIBLE_COUPLING * root_share + 10 * ROUNDING / root_share.min()
        return not any_rank(self._comm, np.abs(gap) > tolerance * gross)

    def is_weakly_coupled(self, each_alone: Operator | None = None) -> bool:
        """Return whether at nearly all nodes the networks' own terms outweigh their coupling.

        The test uses the blocks' row sums, to which diffusion does not contribute. That errs on the
        safe side, since diffusion only adds to the networks' own terms. Diffusion is counted if
        `each_alone` is given, a solver for the uncoupled blocks Cⱼⱼ. By Barta's inequality,
        Cⱼⱼ ≥ diag(f/u), where Cⱼⱼu = f for a positive load f.
        """
        free, coupling = self.block.free, self._coupling
        if each_alone is None:
            return self._dominates(np.einsum("njj->nj", self._row_sums), coupling)
        weights = _quotient(free, np.sqrt(self.block.magnitude))
        for _ in range(_POWER_STEPS):
            loads = np.einsum("nij,nj->ni", np.abs(coupling), weights)
            responses = np.abs(each_alone(loads.ravel())).reshape(free.shape)
            if self._dominates(_quotient(loads, responses), coupling):
                return True
            # The geometric mean keeps the iteration from oscillating between two networks.
            weights = np.sqrt(weights * responses)
        return False

    def is_like_a_laplacian(self) -> bool:
        """Return whether the whole block is close to a graph Laplacian, as scalar AMG assumes.

        Exchange gives negative coupling between networks, as in a Laplacian. The test is that the
        positive coupling is weak at nearly every node, judged by the row sums of the Cᵢⱼ.
        """
        own = np.einsum("njj->nj", self._row_sums) + self._coupling.clip(None, 0).sum(axis=2)
        return self._dominates(own.clip(0), self._coupling.clip(0))

    def _dominates(self, own: NDArray, coupling: NDArray) -> bool:
        """Return whether the diagonal terms `own` dominate `coupling` at nearly every node."""
        roots = np.sqrt(np.abs(own))
        bounds = np.maximum(roots[:, :, None] * roots[:, None, :], np.abs(coupling))
        least = 1 + np.linalg.eigvalsh(_quotient(coupling, bounds))[:, 0]
        return not beyond_chance(self._comm, least < _MIN_ENERGY_LEFT)

    @cached_property
    def _row_sums(self) -> NDArray:
        """For each node, the J×J table of the row sums of the Cᵢⱼ, among its free networks."""
        free = self.block.free
        sums = np.stack([self.block.multiply(free * x) for x in np.eye(free.shape[1])], axis=2)
        return sums * free[:, :, None] * free[:, None, :]

    @cached_property
    def _coupling(self) -> NDArray:
        """The symmetric part of `_row_sums`, with zeros on each table's diagonal."""
        tables = self._row_sums
        return (tables + tables.transpose(0, 2, 1)) / 2 * (1 - np.eye(tables.shape[1]))

    def modal_product(self, P: NDArray, modes: NDArray) -> NDArray:
        """Return (P⊗I)ᵀC(P⊗I) times `modes`, an array of nodes × modes."""
        return self.block.multiply(modes @ P.T) @ P

    def is_singular(self) -> bool:
        """Return whether some constant pressures have no energy.

        That happens without storage and Dirichlet conditions.
        """
        size = np.sqrt(allreduce(self._comm, self.block.magnitude.sum(axis=0)))
        constants = _quotient(self.block.energies(self.block.free), np.outer(size, size))
        return np.linalg.eigvalsh(constants)[0] < ROUNDING

    def boundaries_differ(self) -> bool:
        """Return whether some node is free in one network and not in another."""
        return any_rank(self._comm, self.block.free.any(axis=1) & ~self.shared)


def _quotient(top: NDArray, bottom: NDArray, otherwise: float = 0) -> NDArray:
    return np.divide(top, bottom, np.full(top.shape, float(otherwise)), where=bottom > 0)
