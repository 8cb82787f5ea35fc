"""Stated parameters, held against those measured in the operator."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components

from .._model import Model, option_name
from .._report import Report
from .._system import Blocks, FrontEnd, SchurMass
from .measurement import (
    NEGLIGIBLE,
    MeasuredNetworks,
    MeasuredSolid,
    measure_networks,
    measure_solid,
)

# Wide enough for rounded values, narrow enough to notice a forgotten θ = 1/2.
_TOLERANCE = 1.5
# Beyond this λ/μ, codes mean infinity and differ only in how they write it.
_INCOMPRESSIBLE = 1e12

Misses = dict[str, NDArray]
"""For each parameter that is off, measured over stated wherever it is."""


def audit(
    model: Model, blocks: Blocks, compliance: SchurMass | None, front_end: FrontEnd, report: Report
) -> None:
    """Report what the operator says against the stated parameters, if anything."""
    if not model.stated:
        return
    solid = measure_solid(blocks, compliance)
    networks = measure_networks(blocks, solid, front_end)
    misses = _of_solid(model, solid) if solid else {}
    if networks and networks.alpha is not None and model.alpha is not None:
        misses |= _compare("alpha", networks.alpha, model.alpha, NEGLIGIBLE)
    if networks and model.conductivity is not None:
        two_field = None
        if compliance and compliance.measured and blocks.total_pressure is None:
            two_field = compliance.measured[0] * compliance.measured[1] ** 2
        misses |= _under_likeliest_factors(model, networks, solid, two_field)
    if misses:
        report.contradict(_blame(misses, model))


def _compare(
    name: str, measured: ArrayLike, stated: ArrayLike, floor: NDArray | float = 0
) -> Misses:
    measured, stated = np.abs(np.atleast_1d(measured)), np.abs(np.atleast_1d(stated))
    missed = np.maximum(measured, stated) > _TOLERANCE * np.minimum(measured, stated) + floor
    with np.errstate(divide="ignore"):
        ratios = np.where(measured > floor, measured, 0)[missed] / stated[missed]
    return {name: ratios} if len(ratios) else {}


def _of_solid(model: Model, solid: MeasuredSolid) -> Misses:
    misses = {} if model.mu is None else _compare("mu", solid.mu, model.mu)
    if model.lmbda is not None:
        as_good_as_infinite = _INCOMPRESSIBLE * solid.mu
        misses |= _compare("lmbda", *np.minimum([solid.lmbda, model.lmbda], as_good_as_infinite))
    return misses


def _of_networks(
    model: Model, measured: MeasuredNetworks, two_field: NDArray | None, factors: NDArray
) -> Misses:
    """Compare, given the factor on each network's equation."""
    pairs, flow = np.triu_indices(len(factors), 1), factors * model.dt
    exchange = (flow * model.exchange)[pairs]
    misses = _compare("conductivity", measured.K, flow * model.conductivity, measured.K_floor)
    misses |= _compare("exchange", measured.Gamma[pairs], exchange, measured.Gamma_floor[pairs])
    storage, floor = measured.Gamma.sum(axis=1), measured.Gamma_floor.sum(axis=1)
    misses |= _compare("storage", storage, factors * model.storage, floor)
    if two_field is not None and model.alpha is not None and model.mu and model.lmbda is not None:
        stated = factors * model.alpha**2 / (model.lmbda + 2 * model.mu)
        misses |= _compare("two_field", two_field, stated)
    return misses


def _under_likeliest_factors(
    model: Model, measured: MeasuredNetworks, solid: MeasuredSolid | None, two_field: NDArray | None
) -> Misses:
    def misses(factors: NDArray | float) -> Misses:
        return _of_networks(model, measured, two_field, np.ones(len(measured.K)) * factors)

    if solid is not None and measured.alpha is not None and measured.alpha.all():
        return misses(solid.factor)
    # Networks that nothing ties together may each be scaled in any way.
    _, groups = connected_components((measured.Gamma != 0) | (two_field is not None))
    clearest = [np.argmax((groups == group) * measured.K / measured.K_floor) for group in groups]
    if not misses((measured.K / model.dt / model.conductivity)[clearest]):
        return {}
    usual = map(misses, (1, 1 / model.dt, model.dt))
    return min(usual, key=lambda found: len(found) - _blames_dt(found, model))


def _blames_dt(misses: Misses, model: Model) -> bool:
    """Whether all that dt multiplies is off by one factor."""
    flow = [misses.get(name, np.zeros(0)) for name in ("conductivity", "exchange")]
    if len(flow[0]) < len(model.storage):
        return False
    ratios = np.concatenate(flow)
    shared = len(flow[1]) or not model.exchange.any()
    return bool(shared and 0 < ratios.max() < _TOLERANCE * ratios.min())


def _blame(misses: Misses, model: Model) -> str:
    if _blames_dt(misses, model):
        unset = "" if "dt" in model.stated else ", which is unset,"
        other = "" if "exchange" in misses else " (or else pc_mpet_conductivity is off)"
        implied = misses["conductivity"][0] * model.dt
        return f"pc_mpet_dt{unset} seems to be {implied:.3g} rather than {model.dt:g}{other}"

    name, ratios = next(iter(misses.items()))
    ratio = ratios[np.abs(np.log(ratios.clip(1e-300))).argmax()]
    moduli = "pc_mpet_mu and pc_mpet_lambda"
    if "youngs_modulus" in model.stated:
        moduli = option_name("poisson_ratio" if name == "lmbda" else "youngs_modulus")
    if name == "two_field":
        stated = f"the stated alpha^2/(lambda + 2 mu); check pc_mpet_alpha and {moduli}"
        return f"the operator has {ratio:.3g} times {stated}"
    subject = option_name(name)
    if name in ("mu", "lmbda") and (name not in model.stated or {"mu", "lmbda"} <= misses.keys()):
        subject = moduli
    if np.isinf(ratio):
        return f"{subject} is zero or unset where the operator has such a term"
    return f"the operator has {ratio:.3g} times the stated {subject}; check the units"
