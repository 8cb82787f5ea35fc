"""Reading the J×J structure of a network block C = K⊗L + Γ⊗M off its entries.

For values v on the nodes, G(v)ᵢⱼ = vᵀCᵢⱼv = K vᵀLv + Γ vᵀMv. A rough and a smooth v give two
independent combinations of K and Γ, and whatever decouples both decouples K and Γ.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._model import congruence
from ..._petsc import ROUNDING, allreduce, any_rank, random_vector
from ..._report import Indefinite
from ..._solvers import Operator
from ..._system import NetworkBlock, beyond_chance

# A negative energy beyond this, relative to the diagonal, is a wrong sign and not rounding.
_NEGATIVE = 1e-10
# Coupling below this, relative to a mode's own energy, costs no iteration.
_DECOUPLED = 1e-6
# If coupling leaves this share of every energy, to ignore it costs less than a coupled cycle does.
_WEAK = 2 / 3
# Any load gives a bound, which power iteration improves. So many steps cost less than the
# coupled solver's set-up.
_POWER_STEPS = 8


class Probes:
    """A network block, probed on the nodes where all networks are free."""

    def __init__(self, block: NetworkBlock) -> None:
        self.block, self._comm = block, block.comm
        shared: NDArray = np.asarray(block.free.all(axis=1))
        self.shared = shared
        self.rough = block.energies((shared * random_vector(self._comm, len(shared)))[:, None])
        self.smooth = block.energies(shared[:, None])
        self._size = np.sqrt(allreduce(self._comm, block.magnitude[shared].sum(axis=0)))

    def modal_energies(self, P: NDArray) -> tuple[NDArray, NDArray]:
        """Return the rough and the smooth probe's energy in each mode."""
        return (P * (self.rough @ P)).sum(axis=0), (P * (self.smooth @ P)).sum(axis=0)

    def transform(self) -> NDArray:
        """Return the P that decouples both probes."""
        if not self._size.all():
            return np.eye(len(self._size))
        # Exchange that outweighs all else by sixteen decades leaves only rounding in a mode.
        rounding = np.diag(ROUNDING * self._size**2)
        tables, units = [], np.outer(self._size, self._size)
        for table in self.rough, self.smooth:
            spectrum, directions = np.linalg.eigh(table / units)
            if spectrum[0] < -_NEGATIVE:
                # Flow through the boundary can give a smooth probe any sign.
                if self.block.symmetric or table is self.rough:
                    raise Indefinite("Not an MPET system: the networks' block is not definite.")
                table = units * (directions * np.abs(spectrum) @ directions.T)
            tables.append(table + rounding)
        return congruence(*tables).P

    def coupling_left_by(self, P: NDArray) -> float:
        """Return the largest cosine between two modes, in the energy of either probe."""
        rounding = np.diag(1e3 * ROUNDING * (np.abs(P).T @ self._size) ** 2 + np.finfo(float).tiny)
        worst = 0.0
        for table in self.rough, self.smooth:
            modal = P.T @ table @ P + rounding
            size = np.sqrt(np.abs(modal.diagonal()))
            worst = max(worst, np.abs(np.triu(modal, 1) / size / size[:, None]).max())
        return worst

    def is_decoupled_by(self, P: NDArray) -> bool:
        """Whether (P⊗I)ᵀC(P⊗I) is block diagonal at every node, not just on average.

        It is if it commutes with giving each mode a factor of its own.
        """
        free = self.block.free
        if any_rank(self._comm, (free @ (P != 0)) & (~free @ (P != 0))):
            return False
        gross = np.sqrt(self.block.magnitude) @ np.abs(P)
        modes = _quotient(random_vector(self._comm, free.shape), gross)
        # Modes of equal energy, rather than equal size, let the slow ones be seen.
        net = _quotient(np.abs(self.modal_energies(P)[0]), (np.abs(P).T @ self._size) ** 2, 1)
        slowness = np.sqrt(ROUNDING + net)
        modes, factors = modes / slowness, np.linspace(1, 2, len(P))
        gap = self.modal_product(P, modes * factors) - self.modal_product(P, modes) * factors
        tolerance = _DECOUPLED * slowness + 10 * ROUNDING / slowness.min()
        return not any_rank(self._comm, np.abs(gap) > tolerance * gross)

    def is_weakly_coupled(self, each_alone: Operator | None = None) -> bool:
        """Whether at all nodes the networks' own terms outweigh their coupling.

        Diffusion drops out of the blocks' row sums, and can only weaken the coupling further. With
        a solver for `each_alone` it counts: by Barta's inequality, a network's block is at least
        diag(f/u), where u is its response to a positive load f.
        """
        free, coupling = self.block.free, self._coupling
        if each_alone is None:
            return self._outweigh(np.einsum("njj->nj", self._row_sums), coupling)
        weights = _quotient(free, np.sqrt(self.block.magnitude))
        for _ in range(_POWER_STEPS):
            loads = np.einsum("nij,nj->ni", np.abs(coupling), weights)
            responses = np.abs(each_alone(loads.ravel())).reshape(free.shape)
            if self._outweigh(_quotient(loads, responses), coupling):
                return True
            weights = np.sqrt(weights * responses)  # Or two networks would take turns.
        return False

    def is_like_a_laplacian(self) -> bool:
        """Whether the positive entries between networks are weak. Exchange gives negative ones."""
        own = np.einsum("njj->nj", self._row_sums) + self._coupling.clip(None, 0).sum(axis=2)
        return self._outweigh(own.clip(0), self._coupling.clip(0))

    def _outweigh(self, own: NDArray, coupling: NDArray) -> bool:
        """Whether the diagonal terms `own` dominate the `coupling` at nearly every node."""
        roots = np.sqrt(np.abs(own))
        bounds = np.maximum(roots[:, :, None] * roots[:, None, :], np.abs(coupling))
        least = 1 + np.linalg.eigvalsh(_quotient(coupling, bounds))[:, 0]
        return not beyond_chance(self._comm, least < _WEAK)

    @cached_property
    def _row_sums(self) -> NDArray:
        """For each node, the table of the row sums of the blocks between its free networks."""
        free = self.block.free
        sums = np.stack([self.block.multiply(free * x) for x in np.eye(free.shape[1])], axis=2)
        return sums * free[:, :, None] * free[:, None, :]

    @cached_property
    def _coupling(self) -> NDArray:
        tables = self._row_sums
        return (tables + tables.transpose(0, 2, 1)) / 2 * (1 - np.eye(tables.shape[1]))

    def modal_product(self, P: NDArray, modes: NDArray) -> NDArray:
        """Return (P⊗I)ᵀC(P⊗I) times values for each node and mode."""
        return self.block.multiply(modes @ P.T) @ P

    def is_singular(self) -> bool:
        """Whether some constant pressures have no energy, as without storage or Dirichlet data."""
        size = np.sqrt(allreduce(self._comm, self.block.magnitude.sum(axis=0)))
        constants = _quotient(self.block.energies(self.block.free), np.outer(size, size))
        return np.linalg.eigvalsh(constants)[0] < ROUNDING

    def boundaries_differ(self) -> bool:
        return any_rank(self._comm, self.block.free.any(axis=1) & ~self.shared)


def _quotient(top: NDArray, bottom: NDArray, otherwise: float = 0) -> NDArray:
    return np.divide(top, bottom, np.full(top.shape, float(otherwise)), where=bottom > 0)
