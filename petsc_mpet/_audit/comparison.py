"""Compare the stated model parameters with the coefficients measured in the operator.

The user may have multiplied each equation by any factor, such as 1/dt, and such a factor must not
cause a warning. Only magnitudes are compared, and only coefficients that are constant in space.
"""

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

# A stated and a measured value agree if they are within this factor. That accepts rounded values,
# but still detects a forgotten factor θ = 1/2 of the Crank–Nicolson scheme.
_AGREEMENT_FACTOR = 1.5
# All values of λ/μ above this count as equal, because programs write an infinite λ as different
# large numbers.
_INCOMPRESSIBLE_RATIO = 1e12

Mismatches = dict[str, NDArray]
"""For each parameter that disagrees, the ratio measured/stated of each entry that disagrees."""


def audit(
    model: Model, blocks: Blocks, compliance: SchurMass | None, front_end: FrontEnd, report: Report
) -> None:
    """Add a warning to `report` if the operator contradicts a parameter stated in `model`.

    `compliance` has the solid's modulus and coupling coefficients, if those are known.
    """
    if not model.stated:
        return
    solid = measure_solid(blocks, compliance)
    networks = measure_networks(blocks, solid, front_end)
    mismatches = _compare_solid(model, solid) if solid else {}
    if networks and networks.alpha is not None and model.alpha is not None:
        mismatches |= _compare("alpha", networks.alpha, model.alpha, NEGLIGIBLE)
    if networks and model.conductivity is not None:
        two_field = None
        if compliance and compliance.measured and blocks.total_pressure is None:
            two_field = compliance.measured[0] * compliance.measured[1] ** 2
        mismatches |= _compare_for_likeliest_scaling(model, networks, solid, two_field)
    if mismatches:
        report.contradict(_describe(mismatches, model))


def _compare(
    name: str, measured: ArrayLike, stated: ArrayLike, floor: NDArray | float = 0
) -> Mismatches:
    """Return the mismatches of one parameter. Values below `floor` are rounding error."""
    measured, stated = np.abs(np.atleast_1d(measured)), np.abs(np.atleast_1d(stated))
    disagrees = (
        np.maximum(measured, stated) > _AGREEMENT_FACTOR * np.minimum(measured, stated) + floor
    )
    with np.errstate(divide="ignore"):
        ratios = np.where(measured > floor, measured, 0)[disagrees] / stated[disagrees]
    return {name: ratios} if len(ratios) else {}


def _compare_solid(model: Model, solid: MeasuredSolid) -> Mismatches:
    mismatches = {} if model.mu is None else _compare("mu", solid.mu, model.mu)
    if model.lmbda is not None:
        lmbda_cap = _INCOMPRESSIBLE_RATIO * solid.mu
        mismatches |= _compare("lmbda", *np.minimum([solid.lmbda, model.lmbda], lmbda_cap))
    return mismatches


def _compare_networks(
    model: Model, measured: MeasuredNetworks, two_field: NDArray | None, factors: NDArray
) -> Mismatches:
    """Return the mismatches of the networks' parameters, given the factor on each equation.

    `two_field` is the measured α²/(λ + 2μ) of each network, in a system without a total pressure.
    """
    pairs, flow = np.triu_indices(len(factors), 1), factors * model.dt
    exchange = (flow * model.exchange)[pairs]
    mismatches = _compare("conductivity", measured.K, flow * model.conductivity, measured.K_floor)
    mismatches |= _compare("exchange", measured.Gamma[pairs], exchange, measured.Gamma_floor[pairs])
    storage, floor = measured.Gamma.sum(axis=1), measured.Gamma_floor.sum(axis=1)
    mismatches |= _compare("storage", storage, factors * model.storage, floor)
    if two_field is not None and model.alpha is not None and model.mu and model.lmbda is not None:
        stated = factors * model.alpha**2 / (model.lmbda + 2 * model.mu)
        mismatches |= _compare("two_field", two_field, stated)
    return mismatches


def _compare_for_likeliest_scaling(
    model: Model, measured: MeasuredNetworks, solid: MeasuredSolid | None, two_field: NDArray | None
) -> Mismatches:
    """Return the mismatches of the networks' parameters, for the likeliest scaling of equations.

    If a total pressure is coupled to every network, the factor on the equations is known.
    Otherwise, the parameters are accepted if they agree with the operator for the factors that the
    conductivities imply. If they do not, the result is for whichever of the usual factors 1, 1/dt
    and dt leaves the fewest mismatches.
    """

    def mismatches(factors: NDArray | float) -> Mismatches:
        return _compare_networks(model, measured, two_field, np.ones(len(measured.K)) * factors)

    if solid is not None and measured.alpha is not None and measured.alpha.all():
        return mismatches(solid.factor)
    # Each group of coupled networks may have a factor of its own. It is taken from the network in
    # the group whose conductivity is furthest above rounding error.
    _, groups = connected_components((measured.Gamma != 0) | (two_field is not None))
    clearest = [np.argmax((groups == group) * measured.K / measured.K_floor) for group in groups]
    if not mismatches((measured.K / model.dt / model.conductivity)[clearest]):
        return {}
    usual = map(mismatches, (1, 1 / model.dt, model.dt))
    return min(usual, key=lambda found: len(found) - _points_to_dt(found, model))


def _points_to_dt(mismatches: Mismatches, model: Model) -> bool:
    """Return whether all terms that dt multiplies, conductivity and exchange, share one ratio."""
    flow = [mismatches.get(name, np.zeros(0)) for name in ("conductivity", "exchange")]
    if len(flow[0]) < len(model.storage):
        return False
    ratios = np.concatenate(flow)
    shared = len(flow[1]) or not model.exchange.any()
    return bool(shared and 0 < ratios.max() < _AGREEMENT_FACTOR * ratios.min())


def _describe(mismatches: Mismatches, model: Model) -> str:
    """Return the clause of the warning that names the likeliest wrong parameter."""
    if _points_to_dt(mismatches, model):
        unset = "" if "dt" in model.stated else ", which is unset,"
        other = "" if "exchange" in mismatches else " (or else pc_mpet_conductivity is wrong)"
        implied = mismatches["conductivity"][0] * model.dt
        return f"pc_mpet_dt{unset} seems to be {implied:.3g} rather than {model.dt:g}{other}"

    name, ratios = next(iter(mismatches.items()))
    ratio = ratios[np.abs(np.log(ratios.clip(1e-300))).argmax()]
    moduli = "pc_mpet_mu and pc_mpet_lambda"
    if "youngs_modulus" in model.stated:
        moduli = option_name("poisson_ratio" if name == "lmbda" else "youngs_modulus")
    if name == "two_field":
        stated = f"the stated alpha^2/(lambda + 2 mu); check pc_mpet_alpha and {moduli}"
        return f"the operator has {ratio:.3g} times {stated}"
    subject = option_name(name)
    if name in ("mu", "lmbda") and (
        name not in model.stated or {"mu", "lmbda"} <= mismatches.keys()
    ):
        subject = moduli
    if np.isinf(ratio):
        return f"{subject} is zero or unset where the operator has such a term"
    return f"the operator has {ratio:.3g} times the stated {subject}; check the units"
