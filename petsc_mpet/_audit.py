"""Stated parameters, held against those that the operator shows."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ._blocks import Blocks
from ._fields import Compliance, Discretisation
from ._linalg import Scope, energy, gather, multiply, noise, spread, total
from ._parameters import Model, option_name
from ._probes import gram

# Wide enough for rounded values, narrow enough to notice a forgotten θ = 1/2.
_TOLERANCE = 1.5


@dataclass
class _Comparison:
    """A parameter as the operator shows it and as stated. Below `floor`, nothing can be told."""

    shown: NDArray
    stated: NDArray
    floor: NDArray = field(default_factory=lambda: np.zeros(1))

    def misses(self, factor: NDArray | float = 1) -> NDArray:
        """Return shown / stated, wherever that is far from one."""
        shown, stated = np.abs(self.shown), np.abs(self.stated * factor)
        missed = np.maximum(shown, stated) > _TOLERANCE * np.minimum(shown, stated) + self.floor
        with np.errstate(divide="ignore"):
            return np.where(shown > self.floor, shown, 0)[missed] / stated[missed]


def contradiction(
    model: Model, blocks: Blocks, compliance: Compliance | None, discretisation: Discretisation
) -> str | None:
    """Return what the operator says against the stated parameters, if anything."""
    if not model.stated:
        return None
    shown = _Shown(blocks, compliance, discretisation)
    misses = {name: x.misses() for name, x in shown.of_solid(model).items()}
    misses |= shown.misses_of_networks(model)
    misses = {name: ratios for name, ratios in misses.items() if len(ratios)}
    return _blame(misses, model) if misses else None


class _Shown:
    """The coefficients in the operator, where they are constant. They carry its row factor."""

    def __init__(
        self, blocks: Blocks, compliance: Compliance | None, discretisation: Discretisation
    ) -> None:
        self._blocks = blocks
        self.factor = self.inverse_lambda = self.solid = self.alpha = self.K = self.Gamma = None
        with Scope() as scope:
            reference = discretisation.laplacian(scope)
            if reference is not None:
                self._read_networks(*reference, discretisation.mass(scope, networks=True))
        if compliance is not None and compliance.measured is not None:
            self._read_solid(compliance)

    def _read_networks(self, laplacian: object, interior: NDArray, mass: object) -> None:
        """Solve G(v) = K vᵀLv + Γ vᵀMv from two probes, and trust it if a third agrees."""
        blocks = self._blocks
        rows, inside = list(blocks.networks.T), interior & (blocks.networks >= 0).all(axis=1)
        probes = inside * np.array([np.ones(len(inside)), *noise(blocks.comm, (2, len(inside)))])
        weights = np.array([[energy(laplacian, v), energy(mass, v)] for v in probes])
        if not weights.all() or np.linalg.cond(weights[:2] / weights[1]) > 1e6:
            return
        tables = np.array([gram(blocks.pressures, rows, [v] * len(rows)) for v in probes])
        K, Gamma = np.tensordot(np.linalg.inv(weights[:2] / weights[1]), tables[:2], 1)
        size = np.sqrt(np.abs(tables[1].diagonal()))
        floor = 1e-10 * np.outer(size, size)
        predicted = np.tensordot(weights[2] / weights[1], [K, Gamma], 1)
        if (np.abs(predicted - tables[2]) > floor).any():
            return
        self.K, self.K_floor = K.diagonal() / weights[1, 0], floor.diagonal() / weights[1, 0]
        self.Gamma, self.Gamma_floor = Gamma / weights[1, 1], floor / weights[1, 1]
        overlap = multiply(mass, inside)
        if blocks.total_pressure is not None and not blocks.fields.separate_nodes:
            overlap *= blocks.total_pressure >= 0
        self._inside, self._volume = inside, total(blocks.comm, overlap.sum())

    def _read_solid(self, compliance: Compliance) -> None:
        blocks = self._blocks
        assert compliance.measured is not None
        weight, loads = compliance.measured
        self.solid = weight * loads**2
        if blocks.total_pressure is None:
            return
        self.factor = abs(loads[0])
        constant = spread(1, blocks.total_pressure, len(blocks.free_pressures))
        response = multiply(blocks.pressures, constant)
        volume = energy(compliance.mass, blocks.total_pressure >= 0) / weight
        self.inverse_lambda = total(blocks.comm, constant @ response) / volume
        if self.K is not None and self.inverse_lambda:
            coupling = total(blocks.comm, self._inside @ gather(response, blocks.networks))
            self.alpha = np.abs(coupling / self._volume / self.inverse_lambda)
            self.Gamma -= np.outer(self.alpha, self.alpha) * self.inverse_lambda

    def of_solid(self, model: Model) -> dict[str, _Comparison]:
        found = {}
        if self.factor is not None:
            if model.mu is not None:
                found["mu"] = _Comparison(self.factor / self.solid / 2, np.array([model.mu]))
            if model.lmbda is not None:
                shown = self.factor / self.inverse_lambda if self.inverse_lambda else np.inf
                # All that is a million million times μ is as good as infinite.
                capped = np.minimum([shown, model.lmbda], 1e12 * self.factor / self.solid)
                found["lmbda"] = _Comparison(capped[:1], capped[1:])
        if self.alpha is not None and model.alpha is not None:
            found["alpha"] = _Comparison(self.alpha, model.alpha)
        return found

    def misses_of_networks(self, model: Model) -> dict[str, NDArray]:
        """Compare under the likeliest row factors, unless the solid has told them."""
        if self.K is None or model.conductivity is None:
            return {}
        comparisons, pairs = self._of_networks(model)

        def misses(factors: NDArray) -> dict[str, NDArray]:
            found = {
                name: comparison.misses(factors[pairs] if name == "exchange" else factors)
                for name, comparison in comparisons.items()
            }
            return {name: ratios for name, ratios in found.items() if len(ratios)}

        if self.alpha is not None:
            return misses(np.full(len(self.K), self.factor))
        _, groups = connected_components((self.Gamma != 0) | ("solid" in comparisons))
        fitted = self.K / (model.dt * model.conductivity)
        clearest = [np.argmax((groups == group) * self.K / self.K_floor) for group in groups]
        if not misses(fitted[clearest]):
            return {}
        usual = [misses(np.full(len(self.K), x)) for x in (1, 1 / model.dt, model.dt)]
        return min(usual, key=lambda found: len(found) - _blames_dt(found, model))

    def _of_networks(self, model: Model) -> tuple[dict[str, _Comparison], NDArray]:
        pairs = np.triu_indices(len(self.K), 1)
        exchange = _Comparison(self.Gamma[pairs], model.dt * model.exchange[pairs])
        exchange.floor = self.Gamma_floor[pairs]
        comparisons = {
            "conductivity": _Comparison(self.K, model.dt * model.conductivity, self.K_floor),
            "exchange": exchange,
            "storage": _Comparison(self.Gamma.sum(1), model.storage, self.Gamma_floor.sum(1)),
        }
        two_field = self.solid is not None and self.factor is None
        if two_field and model.alpha is not None and model.mu and model.lmbda is not None:
            stated = model.alpha**2 / (model.lmbda + 2 * model.mu)
            comparisons["solid"] = _Comparison(self.solid, stated)
        return comparisons, pairs[0]


def _blames_dt(misses: dict[str, NDArray], model: Model) -> bool:
    """Whether all that dt multiplies is off by one factor."""
    flow = [misses.get(name, np.zeros(0)) for name in ("conductivity", "exchange")]
    if model.conductivity is None or len(flow[0]) < len(model.conductivity):
        return False
    ratios = np.concatenate(flow)
    shared = len(flow[1]) or not model.exchange.any()
    return bool(shared and 0 < ratios.max() < _TOLERANCE * ratios.min())


def _blame(misses: dict[str, NDArray], model: Model) -> str:
    if _blames_dt(misses, model):
        unset = "" if "dt" in model.stated else ", which is unset,"
        other = "" if "exchange" in misses else " (or else pc_mpet_conductivity)"
        implied = misses["conductivity"][0] * model.dt
        return f"pc_mpet_dt{unset} seems to be {implied:.3g} rather than {model.dt:g}{other}"

    name, ratios = next(iter(misses.items()))
    ratio = ratios[np.abs(np.log(ratios.clip(1e-300))).argmax()]
    moduli = "pc_mpet_mu and pc_mpet_lambda"
    if "youngs_modulus" in model.stated:
        moduli = option_name("youngs_modulus" if name != "lmbda" else "poisson_ratio")
    if name == "solid":
        return f"pc_mpet_alpha or {moduli} seems off: alpha^2/(lambda + 2 mu) is {ratio:.3g} times that"
    subject = option_name(name)
    if name in ("mu", "lmbda") and (name not in model.stated or {"mu", "lmbda"} <= misses.keys()):
        subject = moduli
    if np.isinf(ratio):
        return f"{subject} is zero or unset where the operator has such a term"
    return f"the operator has {ratio:.3g} times the stated {subject}; check the units"
